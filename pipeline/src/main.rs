//! The `tokensift` command.

use std::process::ExitCode;

use tokensift_kernels::{Allocator, keep_freed_memory};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

fn main() -> ExitCode {
    keep_freed_memory();
    tokensift::main()
}
