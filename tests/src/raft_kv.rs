//! `raft-kv` under another name.

fn main() -> std::process::ExitCode {
    raft_examples::kv::main()
}
