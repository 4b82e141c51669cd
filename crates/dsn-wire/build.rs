//! Compiles `proto/` with protox, so that nobody needs `protoc`.

use std::{error::Error, fs, path::Path};

fn main() -> Result<(), Box<dyn Error>> {
    // `proto` links to the top of the repository, so that `cargo package` carries the files.
    // A checkout without symbolic links has a plain file in its place.
    let dir = if Path::new("proto").is_dir() { "proto" } else { "../../proto" };
    println!("cargo::rerun-if-changed={dir}");

    let mut files =
        fs::read_dir(dir)?.map(|e| e.map(|e| e.path())).collect::<Result<Vec<_>, _>>()?;
    files.retain(|file| file.extension().is_some_and(|ext| ext == "proto"));
    files.sort();
    prost_build::Config::new()
        .bytes(["."])
        .type_attribute(".", "#[doc(hidden)]")
        .compile_fds(protox::compile(files, [dir])?)?;
    Ok(())
}
