//! Commands and categories that Redis 8.8, its modules or Valkey 9.1 have, and that Ruddle may lack.
//!
//! A file written for those servers names them in ACL rules and `rename-command` lines, which are
//! accepted and have nothing to act on. Any other unknown name is refused, since a misspelt
//! `-flushall` would leave the command allowed.

use ruddle_config::{Directive, LoadError};
use ruddle_dispatch::Table;

const COMMANDS: &str = "\
    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim \
    client|import-source \
    cluster|cancelslotmigrations cluster|getslotmigrations \
    cluster|migrateslots cluster|migration";

const CATEGORIES: &str = "bloom cms cuckoo json search tdigest timeseries topk";

/// Applies `rename-command` lines, but for those about a command that only other servers have.
pub(crate) fn rename_commands(table: &mut Table, lines: &[Directive]) -> Result<(), LoadError> {
    for line in lines {
        let is_lacking = |old: &Vec<u8>| table.declared(old).is_none() && is_command(old);
        if !line.words.first().is_some_and(is_lacking) {
            table.rename(line)?;
        }
    }
    Ok(())
}

/// Whether another server has this command. A name with a dot, such as `json.set`, is a module's.
pub(super) fn is_command(name: &[u8]) -> bool {
    let container = name.split(|&byte| byte == b'|').next().unwrap_or_default();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-|".contains(byte);
    is_listed(COMMANDS, name) || container.contains(&b'.') && name.iter().all(is_plain)
}

/// Whether another server has this category, which is named without its `@`.
pub(super) fn is_category(name: &[u8]) -> bool {
    is_listed(CATEGORIES, name)
}

fn is_listed(list: &str, name: &[u8]) -> bool {
    list.split(' ').any(|listed| listed.as_bytes().eq_ignore_ascii_case(name))
}
