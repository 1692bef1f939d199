//! The `flashorder` binary.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    flashorder::main(flashorder::Plugins::builtin())
}
