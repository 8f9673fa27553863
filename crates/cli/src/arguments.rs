//! Keeps a password in the arguments out of `ps`.
//!
//! The program replaces itself with a copy whose arguments are masked. The real ones go along in the
//! environment, which only the same user can read.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::process::Command;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};

use crate::options::Options;

/// The real arguments, percent-encoded and separated by spaces.
const REAL_ARGUMENTS: &str = "RUDDLE_CLI_ARGUMENTS";

/// The arguments as the user gave them.
pub(crate) fn given() -> Vec<OsString> {
    let Some(packed) = env::var_os(REAL_ARGUMENTS) else { return env::args_os().collect() };
    let argv = packed.as_bytes().split(|&byte| byte == b' ');
    argv.map(|argument| OsString::from_vec(percent_decode(argument).collect())).collect()
}

/// Returns if there is nothing to mask, or if the program cannot be started again.
pub(crate) fn mask_password(options: &Options) {
    let uri = options.server.uri.as_deref().filter(|uri| uri.contains('@'));
    let secrets =
        [options.server.password.as_deref().map(OsStrExt::as_bytes), uri.map(str::as_bytes)];
    let secrets: Vec<&[u8]> = secrets.into_iter().flatten().filter(|it| !it.is_empty()).collect();
    if secrets.is_empty() || env::var_os(REAL_ARGUMENTS).is_some() {
        return;
    }
    let (Ok(program), argv @ [name, rest @ ..]) = (env::current_exe(), &given()[..]) else {
        return;
    };
    let packed: Vec<String> = argv
        .iter()
        .map(|argument| percent_encode(argument.as_bytes(), NON_ALPHANUMERIC).to_string())
        .collect();
    // A value may be joined to its flag, as in `--pass=secret`.
    let is_secret =
        |argument: &OsString| secrets.iter().any(|it| argument.as_bytes().ends_with(it));
    let masked = rest
        .iter()
        .map(|argument| if is_secret(argument) { "*****".into() } else { argument.clone() });
    let _ =
        Command::new(program).arg0(name).args(masked).env(REAL_ARGUMENTS, packed.join(" ")).exec();
}
