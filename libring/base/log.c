#include "base/log.h"

#include <inttypes.h>

#define LINES_MAX 1024 /* different lines remembered */
#define FIRST_QUIET_NS SECONDS(10)
#define LONGEST_QUIET_NS SECONDS(3600)

/* A line stays unprinted for a time that doubles for as long as it keeps coming. */
struct repeats {
    uint64_t count, printed_ns, quiet_ns;
};

struct log_state {
    GHashTable *lines;
    bool debug;
};

struct log_state *log_state_create(void)
{
    struct log_state *state = g_new0(struct log_state, 1);
    state->lines = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    return state;
}

void log_state_destroy(struct log_state *state)
{
    g_hash_table_destroy(state->lines);
    g_free(state);
}

void log_set_debug(struct env *env, bool enabled)
{
    env->log->debug = enabled;
}

char *text_escape(struct span text)
{
    GString *out = g_string_sized_new(text.size);
    for (size_t at = 0; at < text.size;) {
        const char *next = (const char *)text.data + at;
        gunichar letter = g_utf8_get_char_validated(next, (gssize)(text.size - at));
        if (g_unichar_validate(letter) && !g_unichar_iscntrl(letter) && letter != '\\') {
            g_string_append_unichar(out, letter);
            at += g_utf8_next_char(next) - next;
        } else {
            g_string_append_printf(out, "\\x%02x", text.data[at++]);
        }
    }
    return g_string_free(out, FALSE);
}

static void print_or_count(struct env *env, enum log_level level, const char *line)
{
    GHashTable *lines = env->log->lines;
    uint64_t now_ns = env_now(env);
    struct repeats *seen = g_hash_table_lookup(lines, line);
    if (!seen) {
        if (g_hash_table_size(lines) >= LINES_MAX)
            g_hash_table_remove_all(lines);
        seen = g_new0(struct repeats, 1);
        g_hash_table_insert(lines, g_strdup(line), seen);
    } else if (now_ns < seen->printed_ns + seen->quiet_ns) {
        seen->count++;
        return;
    }

    uint64_t quiet_ns = FIRST_QUIET_NS;
    if (seen->count) {
        g_autofree char *counted = g_strdup_printf("%s (%" PRIu64 " times)", line, seen->count + 1);
        env->ops->log(env, level, counted);
        quiet_ns = MIN(2 * seen->quiet_ns, LONGEST_QUIET_NS);
    } else {
        env->ops->log(env, level, line);
    }
    *seen = (struct repeats){.printed_ns = now_ns, .quiet_ns = quiet_ns};
}

void log_at(struct env *env, enum log_level level, const char *format, ...)
{
    if (level == LOG_LEVEL_DEBUG && !env->log->debug)
        return;

    va_list arguments;
    va_start(arguments, format);
    g_autofree char *raw = g_strdup_vprintf(format, arguments);
    va_end(arguments);

    g_autofree char *line = text_escape(span_of_text(raw));
    if (level == LOG_LEVEL_DEBUG)
        env->ops->log(env, level, line);
    else
        print_or_count(env, level, line);
}
