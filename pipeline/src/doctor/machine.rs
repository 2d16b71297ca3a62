//! What a bug report needs to know of the machine and the build.

use std::env::consts::{ARCH, OS};
use std::fs::read_to_string;

use indexmap::IndexMap;
use indicatif::DecimalBytes;
use tokensift_kernels::{Gpu, instruction_set};

use crate::engine::memory_limit;

/// Those that change which kernels run, or where.
const VARIABLES: [&str; 4] =
    ["TOKENSIFT_SIMD", "TOKENSIFT_KERNELS", "CUDA_VISIBLE_DEVICES", "NVIDIA_TF32_OVERRIDE"];

/// What follows `label` and a colon in one of Linux's files.
fn entry(path: &str, label: &str) -> Option<String> {
    let text = read_to_string(path).ok()?;
    let line = text.lines().find(|line| line.starts_with(label))?;
    Some(line.split_once(':')?.1.trim().into())
}

fn listed<'a>(names: impl IntoIterator<Item = (&'a str, bool)>) -> String {
    let present = Vec::from_iter(names.into_iter().filter(|own| own.1).map(|own| own.0));
    if present.is_empty() { "none".into() } else { present.join(", ") }
}

pub(super) fn describe(gpu: Option<&Gpu>) -> IndexMap<&'static str, String> {
    let features = [
        ("cuda", cfg!(feature = "cuda")),
        ("mpi", cfg!(feature = "mpi")),
        ("cluster", cfg!(feature = "cluster")),
    ];
    #[cfg(target_arch = "x86_64")]
    let extensions = [
        ("VNNI", is_x86_feature_detected!("avx512vnni")),
        ("BF16", is_x86_feature_detected!("avx512bf16")),
    ]
    .map(|(name, has)| (name, has && instruction_set() == "avx512"));
    #[cfg(not(target_arch = "x86_64"))]
    let extensions = [];
    let mut lines = IndexMap::from([
        ("tokensift", format!("{} on {OS}, {ARCH}", env!("CARGO_PKG_VERSION"))),
        ("features", listed(features)),
        ("cpu", entry("/proc/cpuinfo", "model name").unwrap_or_else(|| "unknown".into())),
        ("threads", rayon::current_num_threads().to_string()),
        ("instructions", listed([(instruction_set(), true)].into_iter().chain(extensions))),
    ]);
    lines.extend(
        memory_limit().map(|(bytes, _)| ("memory", DecimalBytes(bytes as u64).to_string())),
    );
    if let Some(Gpu { name, capability: (major, minor), memory, .. }) = gpu {
        let memory = DecimalBytes(*memory as u64);
        lines.insert("gpu", format!("{name}, compute capability {major}.{minor}, {memory}"));
        lines.extend(entry("/proc/driver/nvidia/version", "NVRM").map(|own| ("driver", own)));
    }
    lines.extend(VARIABLES.into_iter().filter_map(|name| Some((name, std::env::var(name).ok()?))));
    lines
}
