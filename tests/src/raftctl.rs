//! `raftctl` under another name.

fn main() -> std::process::ExitCode {
    raftctl::run(std::env::args_os())
}
