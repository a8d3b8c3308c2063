//! The source's rows, kept in the target database while a run lasts.
