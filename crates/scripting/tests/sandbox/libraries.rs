//! Loading function libraries.

use ruddle_resp::Writer;
use ruddle_scripting::{Error, Existing, Functions};

use crate::TestHost;

fn library(name: &str, function: &str, result: u8) -> Vec<u8> {
    format!(
        "#!lua name={name}\nredis.register_function('{function}', function() return {result} end)"
    )
    .into()
}

fn call(functions: &mut Functions, name: &str) -> Option<Vec<u8>> {
    let mut reply = Writer::default();
    functions.get(name.as_bytes())?.run(&mut TestHost::default(), &[], &[], &mut reply).unwrap();
    Some(reply.contiguous().to_vec())
}

#[test]
fn several_libraries_load_together_or_not_at_all() {
    let (functions, host) = (&mut Functions::new(), &mut TestHost::default());
    functions
        .load(host, &[&library("a", "f", 1), &library("b", "g", 2)], Existing::Refuse)
        .unwrap();

    let clash =
        functions.load(host, &[&library("a", "f", 3), &library("c", "G", 4)], Existing::Replace);
    assert_eq!(clash, Err(Error::FunctionExists("G".into())));
    assert_eq!(call(functions, "F").unwrap(), b":1\r\n");
    assert_eq!(functions.libraries().len(), 2);

    // Two libraries may trade a name, since both are replaced.
    functions
        .load(host, &[&library("a", "g", 5), &library("b", "f", 6)], Existing::Replace)
        .unwrap();
    assert_eq!(call(functions, "f").unwrap(), b":6\r\n");
    assert!(functions.delete(b"a"));
    assert_eq!((call(functions, "g"), functions.function_count()), (None, 1));
}

#[test]
fn a_library_that_is_stopped_leaves_nothing() {
    let functions = &mut Functions::new();
    let mut host = TestHost { polls_before_stop: Some(3), ..TestHost::default() };
    let endless = [&library("a", "f", 1)[..], b" while true do end"].concat();
    let outcome = functions.load(&mut host, &[&endless], Existing::Refuse);
    assert_eq!(outcome, Err(Error::Registration("ERR FUNCTION LOAD timeout".into())));
    functions.load(&mut TestHost::default(), &[&library("b", "g", 2)], Existing::Refuse).unwrap();
    assert_eq!((call(functions, "f"), functions.function_count()), (None, 1));
}
