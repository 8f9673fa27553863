//! The crate through its public interface, on files in a scratch directory.

mod declarations;
mod files;
mod flags;
mod rewrite;

use std::fs;
use std::path::PathBuf;

use ruddle_config::Config;
use tempfile::TempDir;

struct Scratch(TempDir);

impl Scratch {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// Writes a file, with `$DIR` standing for this directory.
    fn write(&self, name: &str, text: &str) -> PathBuf {
        self.write_bytes(name, text.replace("$DIR", &self.dir()).as_bytes())
    }

    fn write_bytes(&self, name: &str, bytes: &[u8]) -> PathBuf {
        let path = PathBuf::from(self.dir()).join(name);
        fs::write(&path, bytes).unwrap();
        path
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap().replace(&self.dir(), "$DIR")
    }

    fn load(&self, name: &str, text: &str) -> Config {
        Config::load(self.write(name, text)).unwrap()
    }

    fn error(&self, name: &str, text: &str) -> String {
        let error = Config::load(self.write(name, text)).unwrap_err();
        error.to_string().replace(&(self.dir() + "/"), "")
    }

    fn dir(&self) -> String {
        self.0.path().canonicalize().unwrap().display().to_string()
    }
}

fn get(config: &Config, name: &str) -> String {
    String::from_utf8(config.get(name).unwrap()).unwrap()
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}
