//! The tensors of a safetensors file. Each is read when it is wanted, so a model that loads is in memory
//! only once.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use candle_core::{DType, Device, Tensor};
use safetensors::tensor::{Metadata, TensorInfo};
use tokensift_datasets::{Error, InFile, refuse_pointer, verbatim};

use crate::Result;

/// The format's own limit.
const MOST_HEADER_BYTES: u64 = 100_000_000;
/// Entries that are converted at a time, within the cache.
const BLOCK: usize = 1 << 15;

pub(crate) struct StoredTensor<'a> {
    path: &'a Path,
    name: String,
    info: TensorInfo,
    /// Where the header ends, from which `info` counts its offsets.
    origin: u64,
}

/// The header, and its end.
fn read_header(mut file: File) -> Result<(Metadata, u64), Box<dyn std::error::Error>> {
    let (size, mut prefix) = (file.metadata()?.len(), [0; 8]);
    file.read_exact(&mut prefix)?;
    let length = u64::from_le_bytes(prefix);
    if length > MOST_HEADER_BYTES {
        Err("its header is too large")?;
    }
    let mut json = Vec::new();
    file.take(length).read_to_end(&mut json)?;
    let (header, origin): (Metadata, _) = (serde_json::from_slice(&json)?, 8 + length);
    let expected = origin.saturating_add(header.data_len() as u64);
    if size != expected {
        Err(format!("it has {size} bytes, but its header calls for {expected}"))?;
    }
    Ok((header, origin))
}

impl<'a> StoredTensor<'a> {
    /// All that the file `path` holds, with their names.
    pub fn list(path: &'a Path) -> Result<Vec<(String, Self)>> {
        refuse_pointer(path)?;
        let header = read_header(File::open(path).in_file(path)?)
            .map_err(|cause| verbatim(format!("is cut off, or is no safetensors file: {cause}")));
        let (header, origin) = header.in_file(path)?;
        let entry = |(name, info): (String, &TensorInfo)| {
            (name.clone(), Self { path, name, info: info.clone(), origin })
        };
        Ok(header.tensors().into_iter().map(entry).collect())
    }

    pub fn shape(&self) -> &[usize] {
        &self.info.shape
    }

    pub fn fault(&self, cause: &str) -> Error {
        Error::new(self.path, verbatim(format!("the tensor {} {cause}", self.name)))
    }

    /// Its type, or an error if weights cannot have that.
    pub fn float_type(&self) -> Result<DType> {
        match DType::try_from(self.info.dtype) {
            Ok(dtype @ (DType::F64 | DType::F32 | DType::F16 | DType::BF16)) => Ok(dtype),
            _ => Err(self.fault(&format!("has type {}, not f32, f16 or bf16", self.info.dtype)))?,
        }
    }

    /// In f32, on the CPU.
    pub fn read(&self) -> Result<Tensor> {
        let (dtype, count) = (self.float_type()?, self.shape().iter().product());
        let mut file = File::open(self.path).in_file(self.path)?;
        let start = self.origin + self.info.data_offsets.0 as u64;
        file.seek(SeekFrom::Start(start)).in_file(self.path)?;
        let (mut entries, mut bytes) = (Vec::<f32>::with_capacity(count), Vec::new());
        while entries.len() < count {
            let length = BLOCK.min(count - entries.len());
            bytes.resize(length * dtype.size_in_bytes(), 0);
            file.read_exact(&mut bytes).in_file(self.path)?;
            let block = Tensor::from_raw_buffer(&bytes, dtype, &[length], &Device::Cpu)?;
            entries.extend(block.to_dtype(DType::F32)?.to_vec1::<f32>()?);
        }
        Ok(Tensor::from_vec(entries, self.shape(), &Device::Cpu)?)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_tensor_of_several_blocks_is_read_as_candle_reads_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let entries = (0..3 * (BLOCK + 1)).map(|at| (at as f64).sin());
        let whole = Tensor::from_iter(entries, &Device::Cpu).unwrap().reshape((3, ())).unwrap();
        let tensors = [DType::F64, DType::F32, DType::F16, DType::BF16]
            .map(|dtype| (dtype.as_str(), whole.to_dtype(dtype).unwrap()));
        candle_core::safetensors::save(&tensors.into(), file.path()).unwrap();
        let expected = candle_core::safetensors::load(file.path(), &Device::Cpu).unwrap();
        let listed = StoredTensor::list(file.path()).unwrap();
        assert_eq!(listed.len(), 4);
        for (name, stored) in listed {
            let pair = [stored.read(), Ok(expected[&name].to_dtype(DType::F32).unwrap())];
            let [found, expected] = pair.map(|own| own.unwrap().to_vec2::<f32>().unwrap());
            assert!(found == expected, "{name}");
        }
    }

    #[test]
    fn a_file_of_any_other_length_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        Tensor::new(&[1f32, 2.0], &Device::Cpu).unwrap().save_safetensors("a", &file).unwrap();
        let whole = fs::read(&file).unwrap();
        let longer = [&whole[..], &[0]].concat();
        for length in 0..=longer.len() {
            fs::write(&file, &longer[..length]).unwrap();
            let error = StoredTensor::list(file.path()).err().map(|error| error.to_string());
            let is_refused = error.is_some_and(|error| error.contains("is cut off"));
            assert_eq!(is_refused, length != whole.len(), "{length}");
        }
    }
}
