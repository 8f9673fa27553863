use ruddle_scripting::Scripts;

use crate::{TestHost, run, run_on};

#[test]
fn no_script_outlasts_a_stop() {
    let scripts = &mut Scripts::new();
    for body in [
        "spin()",
        "while true do pcall(spin) redis.pcall('SET', 'a', 1) end",
        "return pcall(spin)",
        "while true do xpcall(spin, spin) end",
        "xpcall(error, spin)",
        "while true do coroutine.resume(coroutine.create(spin)) end",
        "return coroutine.resume(coroutine.create(spin))",
        "coroutine.wrap(function() coroutine.resume(coroutine.create(spin)) redis.call('SET') end)()",
        "local function fork(n) for i = 1, 9 do if n > 0 then coroutine.wrap(fork)(n - 1) end end end fork(50)",
        "while true do load(spin) end",
        "load(os.clock)",
        "table.sort({1, 2}, spin)",
        "string.rep('a', 99):find(string.rep('.-', 30) .. 'b')",
        "string.rep('a', 99):gsub(string.rep('a?', 99) .. 'b', '')",
        "for _ in string.rep('(', 1e6):gmatch('%b()') do end",
        "local s = string.rep('a', 2^20) for i = 1, 9 do s:upper() end",
        "local s = string.rep('a', 2^20) coroutine.wrap(function() for i = 1, 200 do s:upper() end end)()",
        "return ('a'):gsub('a', spin)",
    ] {
        let mut host = TestHost { polls_before_stop: Some(3), ..TestHost::default() };
        let source = format!("local function spin() while true do end end {body}");
        let reply = run_on(scripts, &mut host, &source);
        assert!(
            reply.starts_with("-ERR Script killed by user with SCRIPT KILL..."),
            "{body}: {reply}"
        );
        assert_eq!(run(scripts, "for i = 1, 1e5 do end return 1"), ":1", "after {body}");
    }
}

#[test]
fn a_script_that_leaves_the_hook_no_memory_is_stopped() {
    let scripts = &mut Scripts::new();
    scripts.set_memory_limit(Some(1 << 20));
    let registers: String = (0..30).map(|number| format!(", v{number}")).collect();
    let source = format!(
        "local function spin(n) local v{registers} for i = 1, n do end end
        local function descend() local a, b, c, d, e, f, g, h, i, j
            if not pcall(spin, 1) then return end
            descend()
            if not pcall(spin, 1e5) then while true do pcall(spin, 1e300) end end
        end
        local kept pcall(function() while true do kept = {{kept}} end end)
        for i = 1, 40 do kept = kept[1] end
        collectgarbage() descend() while true do end"
    );
    let mut host = TestHost { polls_before_stop: Some(2000), ..TestHost::default() };
    run_on(scripts, &mut host, &source);
    assert!(host.has_stopped);
}
