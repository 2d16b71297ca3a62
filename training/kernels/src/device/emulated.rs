//! Launches our kernels in `cuda/emulate.cpp`, so that tests reach them without a GPU.

use std::ffi::{CString, c_char};

use candle_core::{CpuStorage, Result, Tensor, bail};

use super::launch::{Launch, Slot};
use crate::cpu::storage::with_storage_mut;

unsafe extern "C" {
    fn emulate(
        name: *const c_char,
        blocks: u32,
        threads: u32,
        shared_bytes: u32,
        arguments: *const &Slot,
        count: usize,
    ) -> bool;
}

fn address(tensor: &Tensor) -> Result<u64> {
    let mut address = 0;
    with_storage_mut(tensor, |storage, entries| {
        address = match storage {
            CpuStorage::BF16(data) => data[entries].as_mut_ptr() as u64,
            CpuStorage::F32(data) => data[entries].as_mut_ptr() as u64,
            CpuStorage::F64(data) => data[entries].as_mut_ptr() as u64,
            CpuStorage::U32(data) => data[entries].as_mut_ptr() as u64,
            _ => bail!("no kernel takes {:?}", tensor.dtype()),
        };
        Ok(())
    })?;
    Ok(address)
}

/// # Safety
/// As for [`Launch::run`].
pub(super) unsafe fn launch(call: &Launch) -> Result<()> {
    let slots = call.slots(address)?;
    let arguments = Vec::from_iter(&slots);
    let count = arguments.len();
    let name = CString::new(call.name).map_err(candle_core::Error::wrap)?;
    let Launch { blocks, threads, shared_bytes, .. } = *call;
    // SAFETY: `call` keeps the memory alive, and the caller vouches for its extents.
    if !unsafe { emulate(name.as_ptr(), blocks, threads, shared_bytes, arguments.as_ptr(), count) }
    {
        let cause = "its barriers differ, or it writes past its shared memory";
        bail!("there is no kernel {} of {count} arguments, {cause}", call.name);
    }
    Ok(())
}
