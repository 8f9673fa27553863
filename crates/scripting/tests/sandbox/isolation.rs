use ruddle_scripting::{Error, MAX_SOURCE_BYTES, Scripts};

use crate::{assert_fails, run};

#[test]
fn the_globals_are_exactly_these() {
    let names = run(
        &mut Scripts::new(),
        "local names = {} for name in pairs(_G) do names[#names + 1] = name end
         for name in pairs(os) do names[#names + 1] = 'os.' .. name end
         table.sort(names) return {ok = table.concat(names, ' ')}",
    );
    assert_eq!(
        names,
        "+ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo \
         getmetatable ipairs load loadstring math next os os.clock pairs pcall rawequal rawget rawset \
         redis select server setmetatable string struct table tonumber tostring type unpack xpcall"
    );
}

#[test]
fn no_table_that_scripts_share_can_be_changed() {
    let crawl = "
        local seen, count = {[KEYS] = true, [ARGV] = true}, 0
        local attempts = {
            function(t) t.added = 1 end,
            function(t) t[next(t)] = nil end,
            function(t) rawset(t, next(t), 1) end,
            function(t) setmetatable(t, nil) end,
            function(t) table.insert(t, 1) end,
            function(t) table.insert(t, 1, 1) end,
        }
        local function visit(value)
            if getmetatable(value) then visit(getmetatable(value)) end
            if type(value) ~= 'table' or seen[value] then return end
            seen[value], count = true, count + 1
            for _, attempt in ipairs(attempts) do
                local ok, message = pcall(attempt, value)
                assert(not ok and message:find('Attempt to modify a readonly table'), message)
            end
            visit((select(2, pairs(value))))
            for key, field in pairs(value) do visit(field) visit(rawget(value, key)) end
            table.foreach(value, function(_, field) visit(field) end)
        end
        for _, root in ipairs({_G, '', 1, true, visit, cjson.null, coroutine.create(visit)}) do
            visit(root)
        end
        return count";
    // The globals, ten libraries, and the metatables of the globals and of strings.
    assert_eq!(run(&mut Scripts::new(), crawl), ":13");
}

#[test]
fn loaded_code_and_coroutines_are_inside_the_sandbox() {
    let scripts = &mut Scripts::new();
    assert_fails(scripts, "loadstring('x = 1')()", "readonly table");
    assert_fails(
        scripts,
        "coroutine.wrap(function() loadstring('x = 1')() end)()",
        "readonly table",
    );
    assert_fails(scripts, "return loadstring('return dofile')()", "nonexistent global variable");
}

#[test]
fn settings_end_with_the_script_that_made_them() {
    let observe = "return {cjson.encode(1/3), collectgarbage('setpause', 200), math.random(1e9)}";
    let scripts = &mut Scripts::new();
    assert_fails(
        scripts,
        "cjson.encode_number_precision(2) collectgarbage('setpause', 1) collectgarbage('stop')
         math.randomseed(7) redis.setresp(3) KEYS[1] = 'x' error('end')",
        "end",
    );
    assert_eq!(run(scripts, observe), run(&mut Scripts::new(), observe));
    assert_eq!(run(scripts, "return {#KEYS, false}"), "*2 :0 $-1");
    run(scripts, "for i = 1, 1e5 do local garbage = {} end");
    assert!(scripts.lua_bytes() < 2 << 20, "the collector runs again");
}

#[test]
fn bytecode_is_never_loaded() {
    let scripts = &mut Scripts::new();
    let dump = "local code = string.dump(function() end)";
    assert_fails(scripts, &format!("{dump} assert(loadstring(code))"), "unexpected symbol");
    let reader = "function() local piece = code code = nil return piece end";
    assert_fails(scripts, &format!("{dump} assert(load({reader}))"), "unexpected symbol");
    assert!(matches!(scripts.load(b"\x1bLuaQ"), Err(Error::ScriptSyntax(_))));
}

#[test]
fn a_chunk_keeps_its_name_while_the_collector_runs() {
    let source = "
        collectgarbage('setpause', 0) collectgarbage('setstepmul', 0)
        for i = 1, 200 do
            local pieces = {'--' .. i .. '\\n', 'local a, b = 1, 2 ', 'error(\"here\")'}
            local chunk = load(function() collectgarbage() return table.remove(pieces, 1) end)
            assert(select(2, pcall(chunk)) == '(load):2: here')
            chunk = loadstring('local a error(\"here\")', '=name' .. i .. '\\0tail')
            assert(select(2, pcall(chunk)) == 'name' .. i .. ':1: here')
        end
        return 1";
    assert_eq!(run(&mut Scripts::new(), source), ":1");
}

#[test]
fn source_past_the_limit_is_not_compiled() {
    let scripts = &mut Scripts::new();
    let too_long = format!("assert(loadstring(string.rep('=', {}), 'x'))", MAX_SOURCE_BYTES + 1);
    assert_fails(scripts, &too_long, "source is longer than");
    let endless = "local piece = string.rep(' ', 2^20) assert(load(function() return piece end))";
    assert_fails(scripts, endless, "source is longer than");
}

#[test]
fn no_script_code_runs_after_the_call() {
    let traps = "local trap = function() redis.call('RAW', '') while true do end end
                 local meta = {__gc = trap, __index = trap, __tostring = trap, __len = trap}";
    let scripts = &mut Scripts::new();
    assert_eq!(run(scripts, &format!("{traps} return setmetatable({{}}, meta)")), "*0");
    assert_fails(scripts, &format!("{traps} error(setmetatable({{}}, meta))"), "unknown error");
    assert_eq!(run(scripts, "return collectgarbage()"), ":0");
}

#[test]
#[should_panic = "an earlier script's host panicked"]
fn a_state_whose_host_has_panicked_is_not_used_again() {
    let mut scripts = Scripts::new();
    let mut host = crate::TestHost { has_stopped: true, ..Default::default() };
    let call = || crate::run_on(&mut scripts, &mut host, "redis.call('GET', 1.5)");
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)).is_err());
    _ = scripts.load(b"return 1");
}
