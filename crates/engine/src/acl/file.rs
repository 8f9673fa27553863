//! Stored users: the `user` lines of a configuration file, and the ACL file.

use std::path::PathBuf;
use std::sync::Arc;

use ruddle_config::{
    Config, Directive, LoadError, Origin, Readers, Secret, TextFile, replace_file,
};
use ruddle_dispatch::{Error, Outcome, Table};

use super::user::hash;
use super::{Acl, BadRule, DEFAULT_USER, RuleError, User, Users, implicit_default_user, is_word};
use crate::Engine;

impl Acl {
    /// The users that a server starts with.
    pub(crate) fn load(config: &Config, table: &Table) -> Result<Self, LoadError> {
        let users = match (acl_path(config), config.users.first()) {
            (Some(_), Some(line)) => {
                return Err(line
                    .origin
                    .error("user: users come from aclfile or from user lines, but not from both"));
            }
            (Some(path), None) => define_all(&read_lines(path)?, config, table)?,
            (None, _) => define_all(&config.users, config, table)?,
        };
        if let Some(password) = &config.security.requirepass
            && !users[DEFAULT_USER].accepts(&hash(password.expose()))
        {
            tracing::warn!("requirepass has no effect: a line for the default user overrides it");
        }
        Ok(Self { users, log: Default::default(), denied: Default::default() })
    }
}

fn acl_path(config: &Config) -> Option<PathBuf> {
    config.security.aclfile.as_ref().map(|file| config.path(file))
}

/// An ACL file has no quoting: a quote is part of a password or pattern like any other character.
fn words_of(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn read_lines(path: PathBuf) -> Result<Vec<Directive>, LoadError> {
    let unreadable =
        |cause| Origin::Program.error(format!("aclfile: can't read {}: {cause}", path.display()));
    let mut directives = Vec::new();
    for (line, text) in TextFile::open(&path).map_err(unreadable)?.lines() {
        let origin = Origin::File { path: path.clone(), line };
        let mut words = words_of(text);
        match words.next() {
            None | Some([b'#', ..]) => {}
            Some(keyword) if keyword.eq_ignore_ascii_case(b"user") => {
                directives.push(Directive { origin, words: words.map(Vec::from).collect() });
            }
            Some(_) => {
                return Err(origin.error("should start with user keyword followed by the username"));
            }
        }
    }
    Ok(directives)
}

fn define_all(lines: &[Directive], config: &Config, table: &Table) -> Result<Users, LoadError> {
    let mut users = Users::new();
    for (index, line) in lines.iter().enumerate() {
        let user = define(line, config, table)?;
        let name = String::from_utf8_lossy(&user.name).into_owned();
        // One file may override another, which is how a rewrite changes a user of an included file.
        let is_twin = |earlier: &Directive| {
            earlier.words[0] == line.words[0] && file_of(earlier) == file_of(line)
        };
        if users.insert(user.name.clone(), Arc::new(user)).is_some()
            && lines[..index].iter().any(is_twin)
        {
            return Err(line.origin.error(format!("Duplicate user '{name}' found")));
        }
    }
    users
        .entry(DEFAULT_USER.into())
        .or_insert_with(|| Arc::new(implicit_default_user(config, table)));
    Ok(users)
}

fn file_of(line: &Directive) -> Option<&PathBuf> {
    if let Origin::File { path, .. } = &line.origin { Some(path) } else { None }
}

fn define(line: &Directive, config: &Config, table: &Table) -> Result<User, LoadError> {
    let Some((name, rules)) =
        line.words.split_first().filter(|(name, _)| !name.is_empty() && is_word(name))
    else {
        return Err(line.origin.error("user: needs a name without spaces, and then rules"));
    };
    let channels = config.security.acl_pubsub_default;
    let mut user = User::new(name, table, channels)
        .with(rules, table, channels)
        .map_err(|bad| line.origin.error(explain(&bad, rules)))?;
    // Every file that Redis rewrote while it had no password has this line. Someone who then adds
    // `requirepass` means the server to be closed.
    if name == DEFAULT_USER && !user.needs_password() {
        user.set_password(config.security.requirepass.as_ref().map(Secret::expose));
    }
    Ok(user)
}

/// Names the rule that was refused, unless it may be a password or a part of one.
fn explain(BadRule { rule, cause }: &BadRule, rules: &[Vec<u8>]) -> String {
    let is_password = |word: &[u8]| matches!(word, [b'>' | b'<' | b'#' | b'!', ..]);
    let position = rules.iter().position(|word| word == rule);
    // Such as a password that lacks its `>`, or the second half of one that has a space.
    let may_be_stray_password = *cause == RuleError::Syntax
        && (!rules.iter().any(|it| is_password(it) || it.eq_ignore_ascii_case(b"nopass"))
            || position.is_some_and(|at| at > 0 && rules[at - 1].starts_with(b">")));
    if !may_be_stray_password && !rule.split(|byte| b"( ".contains(byte)).any(is_password) {
        return format!(
            "Error in applying operation '{}': {cause}",
            String::from_utf8_lossy(rule).escape_debug()
        );
    }
    let place = position.map_or("a selector".into(), |at| format!("rule {}", at + 1));
    format!("{cause} ({place} of the user, not shown as it may hold a password)")
}

/// The text of an ACL file. Each user takes the place of its old line, so comments stay where they are.
fn file_text(old: &TextFile, mut unwritten: Users) -> Vec<u8> {
    let mut lines = Vec::new();
    for (_, line) in old.lines() {
        let mut words = words_of(line);
        match (words.next(), words.next()) {
            (None | Some([b'#', ..]), _) => lines.push(line.to_vec()),
            (_, name) => lines.extend(name.and_then(|it| unwritten.remove(it)).map(|it| it.line())),
        }
    }
    lines.extend(unwritten.values().map(|user| user.line()));
    lines.push(Vec::new());
    old.with_same_line_ends(&lines.join(&b'\n'))
}

impl Engine {
    /// Replaces every user with those of the ACL file, or changes nothing.
    pub(crate) fn load_acl_file(&mut self) -> Outcome {
        let lines = read_lines(acl_path(&self.config).ok_or(Error::NoAclFile)?);
        let users = lines.and_then(|lines| define_all(&lines, &self.config, &self.table));
        self.acl.users = users.map_err(|error| Error::AclNotLoaded(error.to_string()))?;
        self.update_clients_of_users();
        Ok(())
    }

    pub(crate) fn save_acl_file(&self) -> Outcome {
        let path = acl_path(&self.config).ok_or(Error::NoAclFile)?;
        // Saving is also how a missing or damaged file is mended.
        let text = file_text(&TextFile::open(&path).unwrap_or_default(), self.acl.users.clone());
        replace_file(&path, &text, Readers::Owner).map_err(|cause| {
            tracing::warn!("can't save the ACL file {}: {cause}", path.display());
            Error::AclNotSaved
        })
    }

    /// The `user` lines for a rewritten configuration file. A line that still makes its user is kept
    /// as it was written, and a default user that `requirepass` alone makes gets none.
    pub(crate) fn user_lines(&self) -> Vec<Directive> {
        if self.config.security.aclfile.is_some() {
            return Vec::new();
        }
        let implicit = implicit_default_user(&self.config, &self.table);
        let mut unwritten = self.acl.users.clone();
        let mut lines = Vec::new();
        for line in &self.config.users {
            let Ok(written) = define(line, &self.config, &self.table) else { continue };
            match unwritten.remove(&written.name) {
                Some(user) if *user == written => lines.push(line.clone()),
                user => lines.extend(user.map(|user| Directive::new(user.words()))),
            }
        }
        let added = unwritten.values().filter(|user| ***user != implicit);
        lines.extend(added.map(|user| Directive::new(user.words())));
        lines
    }
}
