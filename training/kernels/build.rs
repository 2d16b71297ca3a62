//! Compiles `cuda/kernels.cu`: to PTX for the feature `cuda`, and for the CPU for `emulated-cuda`.

use std::env::var;
use std::error::Error;
use std::process::Command;

fn run(program: &str, arguments: &[&str]) -> Result<(), Box<dyn Error>> {
    let status = Command::new(program).args(arguments).status();
    let status = status.map_err(|cause| format!("{program} must be on PATH: {cause}"))?;
    if status.success() { Ok(()) } else { Err(format!("{program} failed").into()) }
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=cuda");
    let out = var("OUT_DIR")?;
    if var("CARGO_FEATURE_CUDA").is_ok() {
        // The oldest that CUDA 13 knows. The driver compiles it on for the GPU at hand.
        let ptx = format!("{out}/kernels.ptx");
        run("nvcc", &["--ptx", "-arch=compute_75", "cuda/kernels.cu", "-o", &ptx])?;
    }
    if var("CARGO_FEATURE_EMULATED_CUDA").is_ok() {
        let object = format!("{out}/emulate.o");
        run(
            "c++",
            &[
                "-std=c++17",
                "-O1",
                "-fPIC",
                "-fno-exceptions",
                "-c",
                "cuda/emulate.cpp",
                "-o",
                &object,
            ],
        )?;
        run("ar", &["rcs", &format!("{out}/libemulate.a"), &object])?;
        println!("cargo::rustc-link-search={out}\ncargo::rustc-link-lib=static=emulate");
    }
    Ok(())
}
