use ruddle_scripting::Scripts;

use crate::{assert_fails, run};

const LIMIT_BYTES: usize = 4 << 20;

fn limited() -> Scripts {
    let mut scripts = Scripts::new();
    scripts.set_memory_limit(Some(LIMIT_BYTES));
    scripts
}

#[test]
fn recursion_of_every_kind_ends_in_an_error() {
    let scripts = &mut Scripts::new();
    let deep = "local t = {} for i = 1, 1e5 do t = {t} end";
    let unlimited = "cjson.encode_max_depth(2^31 - 1) cjson.decode_max_depth(2^31 - 1)";
    let gsub = "local function f() return ('a'):gsub('a', f) end";
    for (source, expected) in [
        ("local function f() return 1 + f() end f()", "stack overflow"),
        (&format!("{gsub} f()"), "C stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "C stack overflow"),
        ("local function f() assert(pcall(f)) end f()", "C stack overflow"),
        ("local function f() assert(load(f)) end f()", "C stack overflow"),
        ("local function f() table.sort({1, 2}, f) end f()", "C stack overflow"),
        ("local function f() return 1 + f() end assert(xpcall(f, f))", "error in error handling"),
        ("assert(loadstring(string.rep('(', 1e5), 'x'))", "too many syntax levels"),
        ("string.find(string.rep('a', 3e5), string.rep('a?', 3e5))", "pattern too complex"),
        ("local t = {} t[1], t[2] = t, t return t", "reached lua stack limit"),
        ("local t = {} t.map = {[t] = t} return t", "reached lua stack limit"),
        (&format!("{deep} return t"), "reached lua stack limit"),
        (&format!("{deep} cjson.encode(t)"), "excessive nesting (1001)"),
        (&format!("{deep} {unlimited} cjson.encode(t)"), "excessive nesting"),
        (&format!("{unlimited} cjson.decode(string.rep('[', 1e5))"), "too many nested"),
        (&format!("{unlimited} cjson.decode(string.rep('{{\"a\":', 1e5))"), "too many nested"),
        ("cmsgpack.unpack(string.rep('\\145', 1e5))", "stack overflow"),
        ("cmsgpack.unpack(string.rep('\\129', 1e5))", "stack overflow"),
        ("redis.call('RAW', string.rep('*1\\r\\n', 1e5))", "reached lua stack limit"),
    ] {
        assert_fails(scripts, source, expected);
    }
}

#[test]
fn a_collection_between_two_instructions_keeps_the_whole_frame() {
    let list = |item: fn(usize) -> String| (0..150).map(item).collect::<Vec<_>>().join(", ");
    let (names, values) = (list(|it| format!("v{it}")), list(|it| it.to_string()));
    // The string passes the heap's mark, and is the open result of a call.
    let source = format!(
        "string.len(string.rep('x', 2.2e6))
        local {names} = {values}
        local garbage = {{}} for i = 1, 2000 do garbage[i] = {{i, tostring(i)}} end
        return {}",
        names.replace(',', " +")
    );
    assert_eq!(run(&mut limited(), &source), ":11175");
}

#[test]
fn a_table_stays_whole_when_memory_runs_out_as_it_grows() {
    let scripts = &mut Scripts::new();
    scripts.set_memory_limit(Some(4500 << 10));
    let source = "
        local t = {} for i = 1, 40000 do t[i + 0.5] = true end t[1] = 'one'
        assert(not pcall(function() for i = 40001, 1e6 do t[i + 0.5] = true end end))
        local first = t[1] t = nil collectgarbage()
        return first";
    assert_eq!(run(scripts, source), "$3 one");
}

#[test]
fn a_weak_table_that_loses_entries_makes_a_whole_reply() {
    let scripts = &mut Scripts::new();
    for padding in (0..1500).step_by(5) {
        let source = format!(
            "local kept, weak = {{}}, setmetatable({{}}, {{__mode = 'v'}})
            for i = 1, 5 do kept[i] = {{err = 'E'}} weak[i] = kept[i] end
            collectgarbage('setpause', 101) collectgarbage('setstepmul', 0) collectgarbage()
            local padding = string.rep('x', {padding})
            return {{map = weak}}"
        );
        let reply = run(scripts, &source);
        assert!(reply.starts_with(&format!("*{}", reply.split(' ').count() - 1)), "{reply}");
    }
}

#[test]
fn a_weak_table_that_loses_entries_packs_whole() {
    let source = "
        collectgarbage('stop')
        local big, junk = string.rep('x', 1e5), {}
        for i = 1, 15 do junk[i] = big .. i end
        local weak = setmetatable({}, {__mode = 'v'})
        for i = 1, 30 do weak['kept' .. i], weak['lost' .. i] = big, {} end
        junk = nil
        return #cmsgpack.unpack(cmsgpack.pack(weak)).kept30";
    assert_eq!(run(&mut limited(), source), ":100000");
}

#[test]
fn no_pass_over_a_table_is_much_longer_than_its_values() {
    let scripts = &mut Scripts::new();
    let entries: String = (0..30).map(|power| format!("[{}] = 1, ", 1 << power)).collect();
    for call in ["insert(t, 1, 0)", "remove(t, 1)", "foreachi(t, math.randomseed)", "sort(t)"] {
        let source = format!("local t = {{{entries}}} table.{call}");
        assert_fails(scripts, &source, "position out of bounds");
    }
    let dense = "local t = {} for i = 1, 1.1e6 do t[i] = i end table.insert(t, 1, 0)";
    let source = format!("{dense} table.remove(t, -2^31) return table.remove(t, 2) + #t");
    assert_eq!(run(scripts, &source), ":1100001");
}

#[test]
fn counts_do_not_overflow() {
    let scripts = &mut Scripts::new();
    for (source, expected) in [
        ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("unpack({}, 0, 2^31 - 1)", "too many results"),
        ("cmsgpack.unpack(string.rep('\\1', 1e4))", "too many return values"),
        ("cmsgpack.unpack('\\219\\255\\255\\255\\255')", "Missing bytes"),
        ("cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes"),
        ("cmsgpack.unpack('\\129\\192\\1')", "table index is nil"),
        ("struct.unpack(string.rep('b', 1e4), string.rep('a', 1e4))", "too many results"),
        ("struct.pack('>I2147483648', 1)", "integral size overflow"),
        ("struct.unpack('bc0', '\\255a')", "data string too short"),
        ("struct.unpack('!8d', 'abcdefgh', -3)", "data string too short"),
        ("table.insert({}, -2^31, 1)", "position out of bounds"),
    ] {
        assert_fails(scripts, source, expected);
    }
    assert_eq!(run(scripts, "return bit.tohex(65535, -2^31)"), "$8 0000FFFF");
    assert_eq!(run(scripts, "return #string.rep('', 2^31 - 1)"), ":0");
    assert_eq!(run(scripts, "return select('#', unpack({}, 2^31 - 1, 2^31 - 1))"), ":1");
}

#[test]
fn a_script_that_eats_memory_fails_and_gives_it_back() {
    let scripts = &mut limited();
    let shared = "local t = {string.rep('x', 1000)} for i = 1, 14 do t = {t, t, t, t} end";
    for source in [
        "local t = {} for i = 1, 1e9 do t[i] = {} end",
        "local s = 'x' while true do s = s .. s end",
        "return string.rep('x', 2^31 - 1)",
        "local t = {} for i = 1, 1e9 do t[i] = coroutine.create(function() end) end",
        "coroutine.wrap(function() local t while true do t = {t} end end)()",
        "local t for i = 1, 1e9 do t = {t, redis.call('PING')} end",
        "cjson.decode('[' .. string.rep('{},', 3e5) .. '1]')",
        "cmsgpack.unpack('\\221\\1\\0\\0\\0' .. string.rep('\\144', 1e6))",
        "assert(loadstring(string.rep('f(function() end) ', 1e5), 'x'))",
        &format!("{shared} return t"),
        &format!("{shared} cjson.encode(t)"),
        &format!("{shared} cmsgpack.pack(t)"),
    ] {
        assert_fails(scripts, source, "not enough memory");
        assert!(scripts.lua_bytes() < LIMIT_BYTES * 2 / 3, "{source}: {}", scripts.lua_bytes());
        assert_eq!(run(scripts, "return #string.rep('x', 2^20)"), ":1048576", "after {source}");
    }
}

#[test]
fn garbage_does_not_count_against_the_limit() {
    let source =
        "local s = string.rep('x', 2^18) for i = 1, 200 do local copy = s .. i end return 1";
    assert_eq!(run(&mut limited(), source), ":1");
}

#[test]
fn memory_may_run_out_at_any_allocation() {
    let source = "
        local function nest(n) if n > 0 then return coroutine.wrap(nest)(n - 1) end end
        local parts = {pcall(nest, 5), xpcall(error, tostring), loadstring('return {1, 2}')}
        parts = {cjson.decode(cjson.encode({a = {1, 2}})), redis.call('SET', 1.5), ('ab'):gsub('a', 'x')}
        return #parts";
    let scripts = &mut Scripts::new();
    scripts.load(source.as_bytes()).unwrap();
    let mut failures = 0;
    for room_bytes in (0..12_000).step_by(24) {
        run(scripts, "collectgarbage()");
        scripts.set_memory_limit(Some(scripts.lua_bytes() + room_bytes));
        let reply = run(scripts, source);
        assert!(reply == ":4" || reply.contains("not enough memory"), "{reply}");
        failures += usize::from(reply != ":4");
        scripts.set_memory_limit(None);
    }
    assert!((1..500).contains(&failures), "{failures} runs failed");
}

#[test]
fn a_million_elements_pass_both_ways() {
    let source = "return redis.call('RAW', '*1000000\\r\\n' .. string.rep(':7\\r\\n', 1e6))";
    assert!(run(&mut Scripts::new(), source) == format!("*1000000{}", " :7".repeat(1_000_000)));
}

#[test]
fn only_scripts_sent_as_source_are_evicted() {
    let mut scripts = Scripts::new();
    let loaded = scripts.load(b"return 'loaded'").unwrap();
    let [pinned, used, idle] = ["pinned", "used", "idle"]
        .map(|word| scripts.compile(format!("return '{word}'").as_bytes()).unwrap().digest());
    scripts.load(b"return 'pinned'").unwrap();
    for number in 0..600 {
        scripts.compile(format!("return {number}").as_bytes()).unwrap();
        assert!(scripts.get(used).is_some());
    }
    assert_eq!([loaded, pinned, idle].map(|digest| scripts.contains(digest)), [true, true, false]);
    assert_eq!((scripts.len(), scripts.evictions()), (502, 102));
}
