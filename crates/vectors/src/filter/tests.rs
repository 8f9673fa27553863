//! What Redis and Ruddle agree on is in the transcripts. These are the limits and the deliberate differences.

use super::*;

fn accepts(expression: &str, attributes: &str) -> bool {
    Filter::parse(expression.as_bytes()).unwrap().accepts(attributes.as_bytes())
}

#[test]
fn escaped_text_equals_what_it_stands_for() {
    assert!(accepts(".city == 'Zürich 😀'", r#"{"city": "Z\u00fcrich \ud83d\ude00"}"#));
    assert!(accepts(r#".say == "a\"b\\c\d""#, r#"{"say": "a\"b\\c\\d"}"#));
    assert!(accepts(r".name == 'O\'Hara'", r#"{"name": "O'Hara"}"#));
}

#[test]
fn not_in_is_the_opposite_of_in() {
    assert!(accepts(".n not in [2, 3]", r#"{"n": 1}"#));
    assert!(!accepts(".n not in [0, 1]", r#"{"n": 1}"#));
}

#[test]
fn nesting_takes_no_stack() {
    let depth = MAX_FILTER_BYTES / 4 - 1;
    assert!(accepts(&format!("{}1{}", "1+(".repeat(depth), ")".repeat(depth)), "{}"));
    let nested = format!("{}{}", "[".repeat(depth), "]".repeat(depth));
    let attributes = format!(r#"{{"deep": {nested}, "n": 1}}"#);
    assert!(accepts(".n", &attributes));
    assert!(!accepts(".deep", &attributes));
}

#[test]
fn a_long_expression_is_refused() {
    assert_eq!(Filter::parse(&vec![b'1'; MAX_FILTER_BYTES + 1]).unwrap_err(), FilterError::TooLong);
}

#[test]
fn text_that_ends_anywhere_is_handled() {
    let expression = r#"not (.a in ["x\"", -1.5e3]) && 'b' in .b or .c ** 2 != null"#;
    let attributes = r#"{"o": {"k": ["}\""]}, "a": [[true], "\u00e9\n"], "b": "abc", "c": -1e2}"#;
    let filter = Filter::parse(expression.as_bytes()).unwrap();
    let accepted =
        (0..=attributes.len()).filter(|&len| filter.accepts(&attributes.as_bytes()[..len]));
    assert_eq!(accepted.count(), 3);
    for len in 0..expression.len() {
        let parsed = Filter::parse(&expression.as_bytes()[..len]);
        assert!(!matches!(parsed, Err(FilterError::Syntax(at)) if at > len));
    }
}
