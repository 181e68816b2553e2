//! The `raftctl` command.

fn main() -> std::process::ExitCode {
    raftctl::run(std::env::args_os())
}
