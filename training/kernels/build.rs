//! Compiles `cuda/kernels.cu`: to PTX for the feature `cuda`, and for the CPU for `emulated-cuda`.
//! Also reads the number of one of mimalloc's options, which its Rust bindings lack.

use std::env::var;
use std::error::Error;
use std::fs;
use std::process::Command;

fn run(program: &str, arguments: &[&str]) -> Result<(), Box<dyn Error>> {
    let status = Command::new(program).args(arguments).status();
    let status = status.map_err(|cause| format!("{program} must be on PATH: {cause}"))?;
    if status.success() { Ok(()) } else { Err(format!("{program} failed").into()) }
}

/// The value of `name` in the enum of options in mimalloc's header.
fn mimalloc_option(name: &str) -> Result<usize, Box<dyn Error>> {
    let path = format!("{}/mimalloc.h", var("DEP_MIMALLOC_INCLUDE_DIR")?);
    println!("cargo::rerun-if-changed={path}");
    let header = fs::read_to_string(&path)?;
    let lines = header.lines().skip_while(|line| !line.contains("enum mi_option_e")).skip(1);
    let code: String = lines.filter_map(|line| line.split("//").next()).collect();
    // Counting is right only up to an entry with a value of its own, or the end of the enum.
    let mut entries = code.split(',').take_while(|entry| !entry.contains(['=', '}']));
    Ok(entries.position(|entry| entry.trim() == name).ok_or(format!("{path} has no {name}"))?)
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=cuda");
    let out = var("OUT_DIR")?;
    let option = "mi_option_purge_delay";
    fs::write(format!("{out}/{option}.rs"), mimalloc_option(option)?.to_string())?;
    if var("CARGO_FEATURE_CUDA").is_ok() {
        // The oldest that CUDA 13 knows, and the oldest with bf16.
        for capability in [75, 80] {
            let architecture = format!("-arch=compute_{capability}");
            let ptx = format!("{out}/kernels-{capability}.ptx");
            run("nvcc", &["--ptx", "-std=c++17", &architecture, "cuda/kernels.cu", "-o", &ptx])?;
        }
    }
    if var("CARGO_FEATURE_EMULATED_CUDA").is_ok() {
        let object = format!("{out}/emulate.o");
        let flags = ["-std=c++17", "-O1", "-fPIC", "-fno-exceptions", "-fno-strict-aliasing"];
        run("c++", &[&flags[..], &["-c", "cuda/emulate.cpp", "-o", &object]].concat())?;
        run("ar", &["rcs", &format!("{out}/libemulate.a"), &object])?;
        println!("cargo::rustc-link-search={out}\ncargo::rustc-link-lib=static=emulate");
    }
    Ok(())
}
