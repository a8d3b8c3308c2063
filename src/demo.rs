//! The generated social site.
