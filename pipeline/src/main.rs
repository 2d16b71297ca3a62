//! The `tokensift` command.

use std::process::ExitCode;

/// Training frees and allocates the same large buffers at every step. The system allocator hands
/// them back to the kernel each time, and the page faults would cost more than the arithmetic.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    tokensift::main()
}
