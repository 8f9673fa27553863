/* Hashing strings, and converting and rounding numbers. The last two give what the C library gives. */

/* Up to this length, a string has the hash that it has in Redis, so tables list such keys in the same
 * order. That hash takes a byte at a time, which is too slow for values. */
#define LONGEST_ORDERED_KEY 128

unsigned int ruddle_lua_hash_long_string(const char *bytes, size_t len);

/* Stock Lua samples 32 bytes of a string. Records that differ only elsewhere then share one chain. */
static inline unsigned int hash_string(const char *bytes, size_t len) {
  if (len > LONGEST_ORDERED_KEY) return ruddle_lua_hash_long_string(bytes, len);
  unsigned int hash = (unsigned int)len;
  while (len > 0) hash ^= (hash << 5) + (hash >> 2) + (unsigned char)bytes[--len];
  return hash;
}

/* "%.14g" writes a whole number of up to 14 digits as just those. */
static inline void format_number(char *text, double number) {
  if (!(number >= 1 && number < 1e14 && number == (double)(int64_t)number)) {
    sprintf(text, LUA_NUMBER_FMT, number);
    return;
  }
  int64_t whole = (int64_t)number;
  for (int64_t power = 1; power <= whole; power *= 10) text++;
  *text = '\0';
  for (; whole > 0; whole /= 10) *--text = (char)('0' + whole % 10);
}
#undef lua_number2str
#define lua_number2str(text, number) format_number(text, number)

/* A double holds every whole number of 15 digits. */
static inline double parse_number(const char *text, char **end) {
  int64_t whole = 0;
  int len = 0;
  for (; len < 15 && text[len] >= '0' && text[len] <= '9'; len++) whole = whole * 10 + (text[len] - '0');
  if (len == 0 || text[len] != '\0') return strtod(text, end);
  *end = (char *)text + len;
  return (double)whole;
}
#undef lua_str2number
#define lua_str2number(text, end) parse_number(text, end)

/* The first x86-64 processors have no instruction for this, so `%` and math.floor would make a call. */
#if defined(__x86_64__) && !defined(__SSE4_1__)
static inline double round_down(double number) {
  return number > 0 && number < 0x1p52 ? (double)(int64_t)number : floor(number);
}
#define floor(number) round_down(number)
#endif
