//! Our calls of the CUDA driver and of cuBLAS. All work goes to the device's one stream.

use std::ffi::c_void;

use candle_core::cuda_backend::cudarc::cublas::result::gemm_ex;
use candle_core::cuda_backend::cudarc::cublas::sys::{
    cublasComputeType_t, cublasGemmAlgo_t, cublasOperation_t, cudaDataType,
};
use candle_core::cuda_backend::cudarc::driver::sys::{CUfunction_attribute, CUmemPool_attribute};
use candle_core::cuda_backend::cudarc::driver::{
    CudaContext, DevicePtr, DeviceRepr, LaunchConfig, PushKernelArg, result,
};
use candle_core::cuda_backend::{CudaStorageSlice, WrapErr};
use candle_core::{CudaDevice, DType, Device, Result, Storage, Tensor, bail};

use super::Gpu;
use super::launch::{Launch, Slot};

/// For Turing, which has no bf16, and for Ampere on. The driver compiles it for the GPU at hand.
const PTX_75: &str = include_str!(concat!(env!("OUT_DIR"), "/kernels-75.ptx"));
const PTX_80: &str = include_str!(concat!(env!("OUT_DIR"), "/kernels-80.ptx"));
/// A block gets more shared memory than this only on request.
const DEFAULT_SHARED_BYTES: u32 = 48 << 10;

pub(super) fn count() -> Result<usize> {
    Ok(CudaContext::device_count().w()? as usize)
}

pub(super) fn open(index: usize) -> Result<Device> {
    // `new_cuda` would give each thread a stream of its own, with no order between them.
    let device = Device::new_cuda_with_stream(index)?;
    let stream = device.as_cuda_device()?.cuda_stream();
    let context = stream.context();
    // SAFETY: that one stream orders all work, so no tensor needs events.
    unsafe { context.disable_event_tracking() };
    if context.has_async_alloc() {
        // By default the pool returns its memory at every wait, so each step would map it anew.
        let mut kept = u64::MAX;
        let threshold = CUmemPool_attribute::CU_MEMPOOL_ATTR_RELEASE_THRESHOLD;
        // SAFETY: the device is open, and this attribute is a u64.
        unsafe {
            let pool = result::device::get_mem_pool(context.cu_device()).w()?;
            result::mem_pool::set_attribute(pool, threshold, (&raw mut kept).cast()).w()?;
        }
    }
    Ok(device)
}

pub(super) fn describe(device: &CudaDevice) -> Result<Gpu> {
    let stream = device.cuda_stream();
    let context = stream.context();
    let (major, minor) = context.compute_capability().w()?;
    Ok(Gpu {
        name: context.name().w()?,
        capability: (major as u32, minor as u32),
        memory: context.total_mem().w()?,
    })
}

fn address(tensor: &Tensor) -> Result<u64> {
    let (storage, layout) = tensor.storage_and_layout();
    let Storage::Cuda(storage) = &*storage else { bail!("a tensor is not on the GPU") };
    let stream = storage.device.cuda_stream();
    let start = match &storage.slice {
        CudaStorageSlice::BF16(slice) => slice.device_ptr(&stream).0,
        CudaStorageSlice::F32(slice) => slice.device_ptr(&stream).0,
        CudaStorageSlice::F64(slice) => slice.device_ptr(&stream).0,
        CudaStorageSlice::U32(slice) => slice.device_ptr(&stream).0,
        _ => bail!("no kernel takes {:?}", tensor.dtype()),
    };
    Ok(start + (layout.start_offset() * tensor.dtype().size_in_bytes()) as u64)
}

#[repr(transparent)]
struct Argument(Slot);

// SAFETY: it is plain numbers, of which the driver copies as many bytes as the parameter has.
unsafe impl DeviceRepr for Argument {}

/// # Safety
/// As for [`Launch::run`].
pub(super) unsafe fn launch(call: &Launch, device: &CudaDevice) -> Result<()> {
    let (major, _) = device.cuda_stream().context().compute_capability().w()?;
    let ptx = if major < 8 { PTX_75 } else { PTX_80 };
    let function = device.get_or_load_custom_func(call.name, "tokensift", ptx)?;
    if call.shared_bytes > DEFAULT_SHARED_BYTES {
        let most = CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
        function.set_attribute(most, call.shared_bytes as i32).w()?;
    }
    let arguments = Vec::from_iter(call.slots(address)?.into_iter().map(Argument));
    let mut builder = function.builder();
    for argument in &arguments {
        builder.arg(argument);
    }
    let config = LaunchConfig {
        grid_dim: (call.blocks, 1, 1),
        block_dim: (call.threads, 1, 1),
        shared_mem_bytes: call.shared_bytes,
    };
    // SAFETY: the caller vouches for the arguments, and one stream orders all work on them.
    unsafe { builder.launch(config) }.w().map(drop)
}

fn data_type(tensor: &Tensor) -> Result<cudaDataType> {
    match tensor.dtype() {
        DType::F32 => Ok(cudaDataType::CUDA_R_32F),
        DType::BF16 => Ok(cudaDataType::CUDA_R_16BF),
        other => bail!("a product on the GPU cannot take {other:?}"),
    }
}

/// How cuBLAS is to read `matrix`, and its leading dimension. It takes rows for columns, and so
/// computes the transposed product, with the factors swapped.
fn orientation(matrix: &Tensor) -> Result<(cublasOperation_t, i32)> {
    let (rows, cols) = matrix.dims2()?;
    match (matrix.is_contiguous(), matrix.t()?.is_contiguous()) {
        (true, _) => Ok((cublasOperation_t::CUBLAS_OP_N, cols.try_into()?)),
        (_, true) => Ok((cublasOperation_t::CUBLAS_OP_T, rows.try_into()?)),
        _ => bail!("a factor must be contiguous, or the transpose of that"),
    }
}

/// `out = left · right`, summed in f32. candle's product names `CUBLAS_GEMM_DEFAULT_TENSOR_OP`, which
/// lets cuBLAS round f32 factors for its tensor cores, and that would ruin a finite difference.
pub(super) fn multiply(left: &Tensor, right: &Tensor, out: &Tensor) -> Result<()> {
    let (rows, depth) = left.dims2()?;
    let cols = right.dim(1)?;
    let device = out.device().as_cuda_device()?;
    let is_here = [left, right].iter().all(|own| own.device().same_device(out.device()));
    if right.dims() != [depth, cols] || out.dims() != [rows, cols] || !is_here {
        bail!("{left:?} cannot be multiplied by {right:?}");
    }
    let (left_operation, left_stride) = orientation(left)?;
    let (right_operation, right_stride) = orientation(right)?;
    let [one, zero] = [&1f32, &0f32].map(|scalar| std::ptr::from_ref(scalar).cast());
    device.cuda_stream().context().bind_to_thread().w()?;
    // SAFETY: the shapes and strides are those of the tensors, and the handle has their stream.
    unsafe {
        gemm_ex(
            *device.cublas_handle().handle(),
            right_operation,
            left_operation,
            cols.try_into()?,
            rows.try_into()?,
            depth.try_into()?,
            one,
            address(right)? as *const c_void,
            data_type(right)?,
            right_stride,
            address(left)? as *const c_void,
            data_type(left)?,
            left_stride,
            zero,
            address(out)? as *mut c_void,
            data_type(out)?,
            cols.try_into()?,
            cublasComputeType_t::CUBLAS_COMPUTE_32F,
            cublasGemmAlgo_t::CUBLAS_GEMM_DFALT,
        )
    }
    .w()
}
