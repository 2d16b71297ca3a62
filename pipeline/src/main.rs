//! The `tokensift` command.

use std::process::ExitCode;

/// Training frees and allocates the same large buffers at every step. glibc hands such buffers
/// back to the kernel at once, so each step would fault their pages in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    tokensift::main()
}
