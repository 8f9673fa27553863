//! Applies files and flags to a [`Config`].
//!
//! Every source comes down to statements, a name and its words, applied in order so that a later one
//! wins. Only `save` lines add up, as they do in Redis, until an `include` comes between them.

mod explain;

use std::mem;
use std::path::{Path, PathBuf};

use crate::file::toml::{Entry, Node};
use crate::file::{conf, toml};
use crate::groups::GROUPS;
use crate::values::{Notation, Shape, path_from_bytes};
use crate::{Config, ConfigFile, Directive, FileFormat, Origin, Setting, TextFile};

/// The statements that are not settings, and may be repeated.
const KEYWORDS: [&str; 4] = ["include", "user", "rename-command", "sentinel"];

/// A fault in a file or flag. It prints as one line: the place, the cause and, if known, the way out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{origin}: {message}")]
pub struct LoadError {
    /// Where the fault is.
    pub origin: Origin,
    /// What it is.
    pub message: String,
}

impl Origin {
    /// A fault at this place.
    pub fn error(&self, message: impl Into<String>) -> LoadError {
        LoadError { origin: self.clone(), message: message.into() }
    }
}

impl FileFormat {
    fn of(path: &Path) -> Self {
        match path.extension() {
            Some(extension) if extension.eq_ignore_ascii_case("toml") => Self::Toml,
            _ => Self::Redis,
        }
    }
}

impl Config {
    /// The defaults with a file applied: TOML if its name ends in `.toml`, else redis.conf syntax.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let mut loader = Loader::new(Self::default());
        loader.main_file(path.as_ref(), &Origin::Program)?;
        Ok(loader.config)
    }
}

pub(crate) struct Loader {
    pub(crate) config: Config,
    /// The settings that included files gave.
    pub(crate) included: Vec<&'static Setting>,
    /// When present, faults do not stop the load, and the settings that they concern are noted.
    pub(crate) faulty: Option<Vec<&'static Setting>>,
    /// The included files being read, outermost first.
    open_includes: Vec<PathBuf>,
    has_seen_save: bool,
    /// An included file has ended, and no `save` line has come since.
    is_after_include: bool,
}

impl Loader {
    pub(crate) fn new(config: Config) -> Self {
        Self {
            config,
            included: vec![],
            faulty: None,
            open_includes: vec![],
            has_seen_save: false,
            is_after_include: false,
        }
    }

    pub(crate) fn main_file(&mut self, path: &Path, named_at: &Origin) -> Result<(), LoadError> {
        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        self.config.file = Some(ConfigFile { path: absolute, format: FileFormat::of(path) });
        self.file(path, named_at)
    }

    fn file(&mut self, path: &Path, named_at: &Origin) -> Result<(), LoadError> {
        let file = TextFile::open(path)
            .map_err(|cause| named_at.error(format!("can't read {}: {cause}", path.display())))?;
        self.text(&file, path, FileFormat::of(path))
    }

    pub(crate) fn text(
        &mut self,
        file: &TextFile,
        path: &Path,
        format: FileFormat,
    ) -> Result<(), LoadError> {
        let at = |line| Origin::File { path: path.to_owned(), line };
        match format {
            FileFormat::Redis => file.lines().try_for_each(|(number, line)| {
                let outcome = self.line(line, &at(number));
                self.continue_if_collecting_faults(outcome)
            }),
            FileFormat::Toml => {
                let mut entries =
                    toml::parse(file.text()).map_err(|(line, cause)| at(line).error(cause))?;
                // The order of keys means nothing in TOML, so a file always wins over its includes.
                entries.sort_by_key(|entry| entry.key != "include");
                entries.iter().try_for_each(|entry| {
                    let outcome = self.entry(entry, file.text(), &at(entry.line));
                    self.continue_if_collecting_faults(outcome)
                })
            }
        }
    }

    fn continue_if_collecting_faults(
        &self,
        outcome: Result<(), LoadError>,
    ) -> Result<(), LoadError> {
        if self.faulty.is_some() { Ok(()) } else { outcome }
    }

    fn line(&mut self, line: &[u8], origin: &Origin) -> Result<(), LoadError> {
        match conf::split(line).map_err(|cause| origin.error(cause))?.split_first() {
            Some((name, words)) => self.statement(name, words, origin),
            None => Ok(()),
        }
    }

    fn entry(&mut self, entry: &Entry, text: &[u8], origin: &Origin) -> Result<(), LoadError> {
        let Entry { table, key, value, span, .. } = entry;
        if let Some(table) = table
            && !GROUPS.iter().any(|group| group.name == table)
        {
            return Err(origin.error(explain::unknown_table(table)));
        }
        let words_of = |node: &Node| {
            node.words().ok_or_else(|| origin.error(format!("{key}: a table is not a value")))
        };
        if KEYWORDS.contains(&key.as_str()) {
            let items =
                if let Node::List(items) = value { items } else { std::slice::from_ref(value) };
            return items.iter().try_for_each(|item| {
                let words = match item {
                    Node::Word(line) if key != "include" => conf::split(line.as_bytes())
                        .map_err(|cause| origin.error(format!("{key}: {cause}")))?,
                    _ => words_of(item)?,
                };
                self.statement(key.as_bytes(), &words, origin)
            });
        }

        // One key holds all the save points, so it replaces those of an included file.
        self.has_seen_save &= key != "save";
        let is_octal = Setting::find(key).is_some_and(|it| it.notation() == Notation::Octal);
        let words = match (value, text[span.clone()].strip_prefix(b"0o")) {
            (_, Some(digits)) if is_octal => vec![digits.to_vec()],
            (Node::List(items), _) if items.is_empty() => vec![Vec::new()],
            _ => words_of(value)?,
        };
        self.statement(key.as_bytes(), &words, origin)
    }

    pub(crate) fn statement(
        &mut self,
        name: &[u8],
        words: &[Vec<u8>],
        origin: &Origin,
    ) -> Result<(), LoadError> {
        let directive = || Directive { origin: origin.clone(), words: words.to_vec() };
        match (name.to_ascii_lowercase().as_slice(), words) {
            (b"include", [pattern]) => self.include(&path_from_bytes(pattern), origin)?,
            (b"include", _) => return Err(origin.error("include: takes one file or pattern")),
            (b"user", []) => return Err(origin.error("user: needs a name and then rules")),
            (b"user", _) => self.config.users.push(directive()),
            (b"rename-command", [_, _]) => self.config.renamed_commands.push(directive()),
            (b"rename-command", _) => {
                let usage = "rename-command: takes a command and its new name (\"\" disables it)";
                return Err(origin.error(usage));
            }
            (b"sentinel", []) => self.config.sentinel_mode = true,
            (b"sentinel", _) => self.config.sentinel.push(directive()),
            _ => {
                let setting = Setting::find(name)
                    .ok_or_else(|| origin.error(explain::unknown_setting(name)))?;
                if !self.open_includes.is_empty() {
                    self.included.push(setting);
                }
                self.config.origins.0.insert(setting.name(), origin.clone());
                if let Err(cause) = self.assign(setting, words) {
                    self.faulty.iter_mut().for_each(|faulty| faulty.push(setting));
                    return Err(origin.error(format!("{}: {cause}", setting.name())));
                }
            }
        }
        Ok(())
    }

    fn assign(&mut self, setting: &Setting, words: &[Vec<u8>]) -> Result<(), String> {
        let shape = setting.shape(&self.config);
        let is_list = matches!(shape, Shape::Words | Shape::Records(_));
        match words {
            // Redis reads a bare `save` as `save ""`.
            [] if setting.name() == "save" => {}
            [] => return Err(format!("needs a value ({})", setting.describe(&self.config))),
            [_, rest @ ..] if rest.iter().any(|word| word.starts_with(b"#")) => {
                return Err("a comment needs a line of its own".into());
            }
            [_, _, ..] if shape == Shape::Text => {
                return Err("takes one value (put quotes around one with spaces)".into());
            }
            [only] if only.is_empty() && !is_list && shape != Shape::Text => {
                return Err(format!("needs a value ({})", setting.describe(&self.config)));
            }
            _ => {}
        }

        let given = match words {
            // Several words that came as one have their own quoting, as in `--save '""'`.
            [only] if is_list => conf::split_words(only)?.join(&b' '),
            _ => words.join(&b' '),
        };
        let value = match setting.name() {
            "save" if self.next_save_adds() && !given.is_empty() => {
                [setting.get(&self.config), given.clone()].join(&b' ')
            }
            _ => given.clone(),
        };
        setting
            .set(&mut self.config, &value)
            .map_err(|cause| explain::invalid(setting, &given, &cause))
    }

    /// Notes a `save` line, and returns whether it adds to the save points rather than replaces them.
    fn next_save_adds(&mut self) -> bool {
        let is_after_include = mem::take(&mut self.is_after_include);
        mem::replace(&mut self.has_seen_save, true) && !is_after_include
    }

    /// A relative path starts from `dir` as set so far, which is where Redis would be by then.
    fn include(&mut self, pattern: &Path, origin: &Origin) -> Result<(), LoadError> {
        let paths = match pattern.to_str().filter(|text| text.contains(['*', '?', '['])) {
            None => vec![self.config.path(pattern)],
            Some(text) => {
                let dir = glob::Pattern::escape(&self.config.general.dir.to_string_lossy());
                let options = glob::MatchOptions {
                    require_literal_leading_dot: true,
                    ..glob::MatchOptions::new()
                };
                glob::glob_with(&Path::new(&dir).join(text).to_string_lossy(), options)
                    .map_err(|cause| origin.error(format!("include: {}", cause.msg)))?
                    .collect::<Result<_, _>>()
                    .map_err(|cause| origin.error(format!("include: {cause}")))?
            }
        };
        for path in paths {
            let identity = path.canonicalize().unwrap_or_else(|_| path.clone());
            if self.open_includes.contains(&identity) {
                return Err(origin.error(format!("include: {} includes itself", path.display())));
            }
            self.open_includes.push(identity);
            self.is_after_include = false;
            let outcome = self.file(&path, origin);
            self.open_includes.pop();
            outcome?;
        }
        self.is_after_include = true;
        Ok(())
    }
}
