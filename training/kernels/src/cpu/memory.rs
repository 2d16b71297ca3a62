//! The allocator that the kernels want.
//!
//! A step frees and allocates the same large buffers as the last. An allocator that hands them back
//! to the system has every step fault their pages in again, which in a virtual machine is very slow.

/// To be a program's `#[global_allocator]`. See [`keep_freed_memory`].
pub use mimalloc::MiMalloc as Allocator;

/// Has [`Allocator`] hold on to freed memory for a minute and not a second, unless
/// `MIMALLOC_PURGE_DELAY` says otherwise. Call it before any thread is started.
pub fn keep_freed_memory() {
    // The bindings name its two neighbours, but not this option itself.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = libmimalloc_sys::mi_option_use_numa_nodes - 1;
    // SAFETY: it stores one number, which the allocator reads whenever it frees a large block.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 60_000) };
}
