//! Writes the copy's rows.
