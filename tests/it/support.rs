//! A server, a database and the command, for each test.
