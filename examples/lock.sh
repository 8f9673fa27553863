#!/bin/sh
# Takes a lock, shows that nobody else can take or release it, and releases it.
# The arguments go to ruddle-cli: sh lock.sh -p 7000
set -eu

release='if redis.call("GET", KEYS[1]) == ARGV[1] then return redis.call("DEL", KEYS[1]) end return 0'

# expect REPLY WHAT COMMAND...
expect() {
  wanted=$1 what=$2
  shift 2
  reply=$("$@")
  [ "$reply" = "$wanted" ] || { echo "$what: expected '$wanted', got '$reply'" >&2; exit 1; }
  echo "$what"
}

expect OK "the first client takes the lock" ruddle-cli "$@" SET example-lock first NX PX 30000
expect "" "the second cannot take it" ruddle-cli "$@" SET example-lock second NX PX 30000
expect 0 "nor release it" ruddle-cli "$@" EVAL "$release" 1 example-lock second
expect 1 "the first releases it" ruddle-cli "$@" EVAL "$release" 1 example-lock first
