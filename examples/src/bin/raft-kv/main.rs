//! A replicated key-value store. Its code is in `src/kv`.

fn main() -> std::process::ExitCode {
    raft_examples::kv::main()
}
