//! The values of a copy's rows.
