#include "base/log.h"

#include <inttypes.h>

#define LINES_MAX 1024 /* different lines remembered */
#define FIRST_QUIET_NS SECONDS(10)
#define LONGEST_QUIET_NS SECONDS(3600)
#define GRACE_NS SECONDS(2) /* for a repeat to bring its own count, once the quiet is over */
/* Different lines of one format: so many at once, and then one more each time that this passes. */
#define BURST_LINES 200
#define BURST_REFILL_NS SECONDS(60)

/* A line stays unprinted for a time that doubles for as long as it keeps coming. */
struct repeats {
    char *line; /* the latest */
    enum log_level level;
    bool alike; /* it counts different lines of one format */
    uint64_t count, last_ns, printed_ns, quiet_ns;
};

struct kind {
    uint64_t refilled_ns; /* when it may have a whole burst again */
    struct repeats flood;
};

struct log_state {
    GHashTable *lines; /* text -> struct repeats */
    GHashTable *kinds; /* the format's address -> struct kind */
    GQueue counting;   /* the struct repeats that have a count to tell */
    uint64_t due_ns;   /* none of them is due before this */
    bool debug;
};

static void repeats_free(void *repeats)
{
    g_free(((struct repeats *)repeats)->line);
    g_free(repeats);
}

static void kind_free(void *kind)
{
    g_free(((struct kind *)kind)->flood.line);
    g_free(kind);
}

struct log_state *log_state_create(void)
{
    struct log_state *state = g_new0(struct log_state, 1);
    state->lines = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, repeats_free);
    state->kinds = g_hash_table_new_full(NULL, NULL, NULL, kind_free);
    state->due_ns = NEVER;
    return state;
}

void log_state_destroy(struct log_state *state)
{
    g_queue_clear(&state->counting);
    g_hash_table_destroy(state->lines);
    g_hash_table_destroy(state->kinds);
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

static void print(struct env *env, struct repeats *seen, uint64_t now_ns)
{
    uint64_t ago_seconds = (now_ns - seen->last_ns) / SECONDS(1);
    g_autoptr(GString) text = g_string_new(seen->line);
    if (seen->count > 1 && seen->alike)
        g_string_append_printf(text, " (and %" PRIu64 " more like it)", seen->count - 1);
    else if (seen->count > 1 && ago_seconds)
        g_string_append_printf(text, " (%" PRIu64 " times, the last %" PRIu64 " s ago)",
                               seen->count, ago_seconds);
    else if (seen->count > 1)
        g_string_append_printf(text, " (%" PRIu64 " times)", seen->count);
    else if (ago_seconds)
        g_string_append_printf(text, " (%" PRIu64 " s ago)", ago_seconds);
    env->ops->log(env, seen->level, text->str);

    bool was_held = g_queue_remove(&env->log->counting, seen);
    seen->quiet_ns = was_held ? MIN(2 * seen->quiet_ns, LONGEST_QUIET_NS) : FIRST_QUIET_NS;
    seen->printed_ns = now_ns;
    seen->count = 0;
}

static uint64_t due_time(const struct repeats *seen)
{
    return seen->printed_ns + seen->quiet_ns + GRACE_NS;
}

uint64_t log_tell_counts(struct env *env, uint64_t due_by_ns)
{
    struct log_state *state = env->log;
    if (due_by_ns < state->due_ns)
        return state->due_ns;
    state->due_ns = NEVER;
    for (GList *link = state->counting.head; link;) {
        struct repeats *seen = link->data;
        link = link->next;
        if (due_time(seen) <= due_by_ns)
            print(env, seen, env_now(env));
        else
            state->due_ns = MIN(state->due_ns, due_time(seen));
    }
    return state->due_ns;
}

/* Where a line that is not remembered is counted: by itself, or with the others of its format. */
static struct repeats *admit(struct env *env, const char *format, const char *line, uint64_t now_ns)
{
    struct log_state *state = env->log;
    struct kind *kind = g_hash_table_lookup(state->kinds, format);
    if (!kind) {
        kind = g_new0(struct kind, 1);
        kind->flood.alike = true;
        g_hash_table_insert(state->kinds, (void *)format, kind);
    }
    if (kind->refilled_ns > now_ns + (BURST_LINES - 1) * BURST_REFILL_NS) {
        g_free(kind->flood.line);
        kind->flood.line = g_strdup(line);
        return &kind->flood;
    }
    kind->refilled_ns = MAX(kind->refilled_ns, now_ns) + BURST_REFILL_NS;

    if (g_hash_table_size(state->lines) >= LINES_MAX) {
        log_tell_counts(env, NEVER);
        g_hash_table_remove_all(state->lines);
    }
    struct repeats *seen = g_new0(struct repeats, 1);
    seen->line = g_strdup(line);
    g_hash_table_insert(state->lines, seen->line, seen);
    return seen;
}

static void print_or_count(struct env *env, enum log_level level, const char *format,
                           const char *line)
{
    struct log_state *state = env->log;
    uint64_t now_ns = env_now(env);
    struct repeats *seen = g_hash_table_lookup(state->lines, line);
    if (!seen)
        seen = admit(env, format, line, now_ns);
    seen->level = level;
    seen->last_ns = now_ns;
    seen->count++;
    if (now_ns >= seen->printed_ns + seen->quiet_ns) {
        print(env, seen, now_ns);
    } else if (seen->count == 1) {
        g_queue_push_tail(&state->counting, seen);
        state->due_ns = MIN(state->due_ns, due_time(seen));
    }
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
        print_or_count(env, level, format, line);
}
