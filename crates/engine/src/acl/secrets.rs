//! The arguments of a request that must stay out of the log, `SLOWLOG` and `MONITOR`.

use std::borrow::Cow;

use ruddle_config::Setting;

const REDACTED: &[u8] = b"(redacted)";

/// The request with its passwords and user names blanked. `command` is the declared name, so that
/// `rename-command` reveals nothing. The request need not be valid: a mistyped one still has its secrets.
pub(crate) fn redact<'a, 'w>(command: &str, argv: &'a [&'w [u8]]) -> Cow<'a, [&'w [u8]]> {
    let is =
        |position: usize, keyword: &str| argv[position].eq_ignore_ascii_case(keyword.as_bytes());
    let follows = |position: usize, keyword: &str, within: usize| {
        (position.saturating_sub(within)..position)
            .any(|earlier| earlier > 0 && is(earlier, keyword))
    };
    let is_secret: &dyn Fn(usize) -> bool = match command {
        "auth" => &|_| true,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => &|position| position > 1,
        "hello" => &|position| follows(position, "auth", 2),
        "migrate" => &|position| follows(position, "auth", 1) || follows(position, "auth2", 2),
        "config|set" => {
            &|position| Setting::find(argv[position - 1]).is_some_and(Setting::is_secret)
        }
        "sentinel|set" | "sentinel|config" => {
            &|position| follows(position, "auth-pass", 1) || follows(position, "sentinel-pass", 1)
        }
        _ => return Cow::Borrowed(argv),
    };
    let shown =
        |(position, &word)| if position > 0 && is_secret(position) { REDACTED } else { word };
    argv.iter().enumerate().map(shown).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_secrets_are_blanked() {
        for (command, request) in [
            ("get", "get auth"),
            ("auth", "login * *"),
            ("hello", "hello 3 AUTH * * setname n"),
            ("acl|setuser", "acl setuser * * *"),
            ("migrate", "migrate h 1 k 0 5 auth * keys a"),
            ("migrate", "migrate h 1 k 0 5 auth2 * * copy"),
            ("config|set", "config set hz 1 RequirePass * masteruser * port 1"),
            ("sentinel|set", "sentinel set m auth-pass * quorum 2"),
        ] {
            let argv: Vec<&[u8]> = request.split(' ').map(str::as_bytes).collect();
            assert_eq!(
                redact(command, &argv).join(&b' '),
                request.replace('*', "(redacted)").as_bytes()
            );
        }
    }
}
