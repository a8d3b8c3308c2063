//! Measures schemas in SQL, compares them, and shows the result.
