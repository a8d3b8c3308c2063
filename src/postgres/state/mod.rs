//! Runs, working tables and side tables.
