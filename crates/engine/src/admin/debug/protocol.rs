//! DEBUG PROTOCOL: a sample of each type of reply. Clients' test suites expect Redis's values.

use ruddle_resp::Protocol;

use crate::prelude::*;

pub(super) fn sample(cx: &mut Engine, mut args: Args) -> Outcome {
    let is_resp3 = cx.reply.protocol() == Protocol::Resp3;
    let reply = &mut cx.reply;
    match &*args.keyword()? {
        b"STRING" => reply.bulk("Hello World"),
        b"INTEGER" => reply.integer(12345),
        b"DOUBLE" => reply.double(3141.0 / 1000.0),
        b"BIGNUM" => reply.big_number("1234567999999999999999999999999999999"),
        b"NULL" => reply.null(),
        b"TRUE" => reply.boolean(true),
        b"FALSE" => reply.boolean(false),
        b"VERBATIM" => reply.verbatim("This is a verbatim\nstring"),
        b"ARRAY" => {
            reply.array(3);
            (0..3).for_each(|number| reply.integer(number));
        }
        b"SET" => {
            reply.set(3);
            (0..3).for_each(|number| reply.integer(number));
        }
        b"MAP" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"ATTRIB" => {
            if is_resp3 {
                reply.attribute(1);
                reply.field("key-popularity").array(2);
                reply.field("key:123").integer(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        b"PUSH" if is_resp3 => {
            reply.bulk("Some real reply following the push reply");
            // What is written here follows the reply, and goes out even if replies are off.
            let output = &mut cx.client_mut().output;
            output.push(2);
            output.field("server-cpu-usage").integer(42);
        }
        b"PUSH" => return Err(Error::NoPushInResp2),
        _ => return Err(Error::UnknownSample),
    }
    Ok(())
}
