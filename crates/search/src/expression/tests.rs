use super::*;

fn evaluate(text: &str) -> Result<String, ExpressionError> {
    let expression = Expression::parse(text.as_bytes())?;
    let value = expression.evaluate(&|_| Some(Value::Number(5.0)))?;
    Ok(value.spell(|text| String::from_utf8_lossy(text).into_owned()))
}

#[test]
fn a_sign_after_an_operand_is_an_operator() {
    for (text, value) in
        [("@n-1", "4"), ("1+2*3", "7"), ("2-1^2", "1"), ("2*-3", "-6"), ("-2^2", "4")]
    {
        assert_eq!(evaluate(text).unwrap(), value, "{text}");
    }
}

#[test]
fn nesting_is_limited_and_long_runs_are_not() {
    for (open, close) in [("(", ")"), ("abs(", ")"), ("!", ""), ("1^", "")] {
        let nest = |depth| format!("{}1{}", open.repeat(depth), close.repeat(depth));
        assert_eq!(evaluate(&nest(MAX_DEPTH)).unwrap(), "1");
        assert_eq!(evaluate(&nest(MAX_DEPTH + 1)), Err(ExpressionError::TooDeep));
    }
    assert_eq!(evaluate(&format!("0{}", " + 1".repeat(50_000))).unwrap(), "50000");
    assert_eq!(evaluate(&format!("{}1", "0 || ".repeat(50_000))).unwrap(), "1");
    assert_eq!(evaluate(&" ".repeat(MAX_EXPRESSION_BYTES + 1)), Err(ExpressionError::TooLong));
}

#[test]
fn format_cannot_grow_a_string_without_limit() {
    let expression = Expression::parse(b"format('%s%s', @a, @a)").unwrap();
    let half = vec![b'a'; MAX_RESULT_LEN / 2 + 1];
    let result = expression.evaluate(&|_| Some(Value::Borrowed(&half)));
    assert_eq!(result, Err(ExpressionError::ResultTooLong("format")));
}

#[test]
fn dates_follow_the_calendar_and_the_offset() {
    for (text, value) in [
        ("day(5000000000)", "4999968000"),
        ("parsetime('2018', '%Y')", "1514764800"),
        ("parsetime('2018-01-31 +0200', '%F %z')", "1517349600"),
    ] {
        assert_eq!(evaluate(text).unwrap(), value, "{text}");
    }
}

#[test]
fn numbers_are_spelled_with_twelve_digits() {
    let spell = |number| String::from_utf8(NumberText::new(number).to_vec()).unwrap();
    for (number, text) in [
        (1.0 / 3.0, "0.333333333333"),
        (-0.00001234, "-1.234e-05"),
        (0.0001, "0.0001"),
        (99.99999999999999, "100"),
        (999_999_999_999.7, "1e+12"),
        (123_456_789_012_345.5, "1.23456789012e+14"),
        (1e18, "1000000000000000000"),
        (1e300, "1e+300"),
    ] {
        assert_eq!(spell(number), text);
    }
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let number = random.f64() * 10_f64.powi(random.i32(-8..12));
        let exact: f64 = format!("{number:.11e}").parse().unwrap();
        assert_eq!(spell(number).parse(), Ok(exact), "{number}");
    }
}
