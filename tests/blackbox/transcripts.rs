//! Plays every file of `tests/transcripts`.

use std::fs;

use ruddle_harness::transcript::Transcript;

#[test]
fn replies_are_those_recorded() {
    let (mut played, mut failures) = (0, Vec::new());
    for family in fs::read_dir(Transcript::folder()).unwrap() {
        for file in fs::read_dir(family.unwrap().path()).unwrap() {
            let transcript = Transcript::load(&file.unwrap().path()).unwrap();
            let outcome = transcript.check(|flags| Ok(crate::start(flags)));
            failures.extend(outcome.err().map(|error| format!("{error:#}")));
            played += 1;
        }
    }
    assert!(played > 0, "no transcripts were found");
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}
