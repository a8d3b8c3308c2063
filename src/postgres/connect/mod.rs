//! Connections, made as psql makes them.
