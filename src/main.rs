//! The `hallpass` command.

/// The global allocator. With glibc's, allocation takes a tenth of a token request's time and a
/// third of a list request's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    hallpass::main()
}
