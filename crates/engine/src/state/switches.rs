//! What tests turn on and off through DEBUG.

#[derive(Default)]
pub(crate) struct Switches {
    /// Expired keys are removed only when a command meets them.
    pub(crate) is_sweep_off: bool,
    pub(crate) is_cron_paused: bool,
    pub(crate) scripts_may_probe: bool,
}

impl Switches {
    /// Whether a script may send this request although its command is `NOSCRIPT`. Only probes that
    /// touch nothing qualify: most such commands would pull the script's state from under it.
    pub(crate) fn let_script_send(&self, command: &str, words: &[&[u8]]) -> bool {
        let is = |name: &[u8]| words.get(1).is_some_and(|word| word.eq_ignore_ascii_case(name));
        self.scripts_may_probe && command == "debug" && (is(b"PROTOCOL") || is(b"SLEEP"))
    }
}
