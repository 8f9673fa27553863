//! Gives the `ruddle-server` program a jemalloc whose size classes go up in steps of 8 bytes, not 16.
//!
//! `tikv-jemalloc-sys` takes that choice only from the environment. In this repository `.cargo/config.toml`
//! makes it, and the crate's library is used as it is. `cargo install` does not read that file, so
//! there the crate is built once more, with the variable set.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const QUANTUM: &str = "JEMALLOC_SYS_WITH_LG_QUANTUM";

/// A package that builds jemalloc, with the features that the workspace asks for, and says where it is.
const MANIFEST: &str = r#"
[workspace]

[package]
name = "small-jemalloc"
edition = "2024"

[lib]
path = "lib.rs"

[dependencies]
tikv-jemalloc-sys = { version = "0.8", features = ["disable_cache_oblivious", "stats"] }
"#;
const BUILD_SCRIPT: &str = r#"
fn main() {
    std::fs::write("root", std::env::var("DEP_JEMALLOC_ROOT").unwrap()).unwrap();
}
"#;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-env-changed={QUANTUM}");
    if env::var_os("CARGO_FEATURE_BINARY").is_none() {
        return Ok(());
    }
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let package = out.join("small-jemalloc");
    let root = match env::var("DEP_JEMALLOC_ROOT") {
        Ok(root) if env::var(QUANTUM).is_ok_and(|it| it == "3") => root,
        _ => build_again(&package).map_err(|error| {
            format!(
                "cannot build jemalloc: {error} (try again with {QUANTUM}=3 in the environment)"
            )
        })?,
    };
    // Under another name, since the linker also searches the folder of the crate's own library.
    fs::copy(Path::new(&root).join("lib/libjemalloc_pic.a"), out.join("libruddle_jemalloc.a"))?;
    println!("cargo::rustc-link-search=native={}", out.display());
    // It is there only if jemalloc was built again.
    let _ = fs::remove_dir_all(package);
    Ok(())
}

/// Returns the folder that jemalloc is installed in. Its sources are already on this machine.
fn build_again(package: &Path) -> Result<String, Box<dyn std::error::Error>> {
    fs::create_dir_all(package)?;
    for (name, text) in [("Cargo.toml", MANIFEST), ("build.rs", BUILD_SCRIPT), ("lib.rs", "")] {
        fs::write(package.join(name), text)?;
    }
    let mut cargo = Command::new(env::var("CARGO")?);
    cargo.args(["check", "--offline", "--release", "--target", &env::var("TARGET")?]);
    cargo.arg("--manifest-path").arg(package.join("Cargo.toml")).env(QUANTUM, "3");
    // A folder shared with the build that is waiting for this one would be locked.
    for folder in ["CARGO_TARGET_DIR", "CARGO_BUILD_BUILD_DIR"] {
        cargo.env(folder, package.join("target"));
    }
    // This package's features would pass for those of the crate.
    for (name, _) in env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"CARGO_FEATURE_") {
            cargo.env_remove(name);
        }
    }
    match cargo.status()? {
        status if status.success() => Ok(fs::read_to_string(package.join("root"))?),
        status => Err(format!("cargo ended with {status}").into()),
    }
}
