//! The `aspect` command.

fn main() -> std::process::ExitCode {
    pg_aspect::main()
}
