//! Reads tables, links and constraints from the system catalogs.
