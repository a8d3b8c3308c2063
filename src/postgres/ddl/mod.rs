//! The statements that make a schema's objects again.
