#include "sim/scenario/script.h"

#include <inttypes.h>

#include "base/config/conf.h"
#include "base/log.h"

#define DURATION_MAX_NS SECONDS(24 * 3600)
#define AFTERMATH_NS SECONDS(30) /* how long it goes on after the last event, unless it says */
#define LINE_BYTES_MAX 4096

static const char *const works[] = {"create", "lookup", "stat", "write", "read", "mixed", NULL};
static const char *const deeds[] = {"kill",   "stop", "poweroff", "wipe", "start",
                                    "freeze", "thaw", "cut",      "heal", NULL};
static const char *const targets[] = {"meta", "witness", "chunk", "rack", "all", NULL};

/* Those of rfs.conf that mean something here. */
static const char *const conf_keys[] = {
    "partitions",  "meta_copies",  "copies",        "inline_size", "park_size",
    "lease",       "dead_after",   "replace_after", "reboot_wait", "client_timeout",
    "sync_period", "call_timeout", "repair_rate",   NULL,
};

static const struct field {
    const char *key;
    enum { COUNT, SIZE, TIME } unit;
    size_t offset;
    uint64_t least, most;
    const char *range;
} fields[] = {
    {"seed", COUNT, offsetof(struct script, seed), 0, UINT64_MAX, "a whole number"},
    {"metaservers", COUNT, offsetof(struct script, metaservers), 1, 200, "1 to 200"},
    {"witnesses", COUNT, offsetof(struct script, witnesses), 0, 5, "0 to 5"},
    {"chunkservers", COUNT, offsetof(struct script, chunkservers), 1, 2000, "1 to 2000"},
    {"racks", COUNT, offsetof(struct script, racks), 0, 1000, "0 to 1000"},
    {"clients", COUNT, offsetof(struct script, clients), 1, 100, "1 to 100"},
    {"rate", COUNT, offsetof(struct script, rate), 0, 100000, "0 to 100000 calls a second"},
    {"directories", COUNT, offsetof(struct script, directories), 1, 4096, "1 to 4096"},
    {"file_size", SIZE, offsetof(struct script, file_bytes), 0, 16 * MIB, "a size up to 16MiB"},
    {"duration", TIME, offsetof(struct script, duration_ns), SECONDS(1), DURATION_MAX_NS,
     "a time from 1s to 24h"},
    {"network_delay", TIME, offsetof(struct script, network_delay_ns), MICROSECONDS(1),
     MILLISECONDS(100), "a time from 0.001ms to 100ms"},
    {"message_cost", TIME, offsetof(struct script, message_cost_ns), 0, MILLISECONDS(1),
     "a time up to 1ms"},
    {"sync_time", TIME, offsetof(struct script, sync_time_ns), 0, MILLISECONDS(200),
     "a time up to 200ms"},
};

/* Other words that people use, and the one that is meant. */
static const char *const synonyms[][2] = {
    {"crash", "kill"},     {"restart", "start"},   {"power_off", "poweroff"}, {"isolate", "cut"},
    {"reconnect", "heal"}, {"metaserver", "meta"}, {"chunkserver", "chunk"},  {"everything", "all"},
};

static int index_in(const char *const *words, const char *word)
{
    for (size_t i = 0; i < G_N_ELEMENTS(synonyms); i++)
        if (strcmp(word, synonyms[i][0]) == 0)
            word = synonyms[i][1];
    for (int i = 0; words[i]; i++)
        if (strcmp(words[i], word) == 0)
            return i;
    return -1;
}

static char *not_one_of(const char *word, const char *what, const char *const *words)
{
    g_autofree char *list = g_strjoinv(", ", (char **)words);
    return g_strdup_printf("\"%s\" is no %s; there are: %s", word, what, list);
}

struct script *script_create(void)
{
    struct script *script = g_new(struct script, 1);
    *script = (struct script){
        .seed = 1,
        .metaservers = 3,
        .chunkservers = 3,
        .config = config_defaults(),
        .network_delay_ns = MICROSECONDS(150),
        .sync_time_ns = MILLISECONDS(2),
        .clients = 1,
        .rate = 100,
        .file_bytes = 16 * KIB,
        .directories = 64,
        .events = g_array_new(FALSE, FALSE, sizeof(struct script_event)),
    };
    return script;
}

void script_destroy(struct script *script)
{
    g_array_unref(script->events);
    g_free(script);
}

/* ---- Settings. These functions, and those for events, return NULL or what is wrong. ---- */

static char *set_field(struct script *script, const struct field *field, const char *value)
{
    uint64_t number = 0;
    g_auto(GStrv) groups = g_strsplit_set(value, ",_", -1);
    g_autofree char *digits = g_strjoinv("", groups);
    if (g_str_has_suffix(digits, "/s"))
        digits[strlen(digits) - 2] = '\0';
    bool good = field->unit == SIZE ? conf_parse_size(value, &number) == 0
                : field->unit == TIME
                    ? conf_parse_duration(value, &number) == 0
                    : g_ascii_string_to_unsigned(digits, 10, 0, UINT64_MAX, &number, NULL);
    if (!good || number < field->least || number > field->most)
        return g_strdup_printf("%s takes %s, not \"%s\"", field->key, field->range, value);
    memcpy((char *)script + field->offset, &number, sizeof number);
    return NULL;
}

static char *set_conf_key(struct script *script, const char *key, const char *value)
{
    struct conf conf = {.config = script->config};
    char *why = NULL;
    if (conf_set(&conf, key, value, &why) == 0)
        script->config = conf.config;
    return why;
}

static char *unknown_setting(const char *key)
{
    g_autoptr(GPtrArray) keys = g_ptr_array_new();
    for (size_t i = 0; i < G_N_ELEMENTS(fields); i++)
        g_ptr_array_add(keys, (char *)fields[i].key);
    g_ptr_array_add(keys, "work");
    for (size_t i = 0; i < G_N_ELEMENTS(conf_keys); i++)
        g_ptr_array_add(keys, (char *)conf_keys[i]);
    return not_one_of(key, "setting", (const char *const *)keys->pdata);
}

static char *parse_setting(struct script *script, char *line)
{
    size_t length = strcspn(line, line[strcspn(line, "=:")] ? "=:" : " \t");
    const char *value = line + length + strspn(line + length, " \t=:");
    g_autofree char *key = g_strdelimit(g_strstrip(g_strndup(line, length)), "- ", '_');
    for (size_t i = 0; i < G_N_ELEMENTS(fields); i++)
        if (strcmp(key, fields[i].key) == 0)
            return set_field(script, &fields[i], value);
    if (index_in(conf_keys, key) >= 0)
        return set_conf_key(script, key, value);
    if (strcmp(key, "work") != 0)
        return unknown_setting(key);
    if (index_in(works, value) < 0)
        return not_one_of(value, "kind of work", works);
    script->work = index_in(works, value);
    return NULL;
}

/* ---- Events ---- */

/* "meta-2", "meta2", "chunk-1..5" or "all". */
static char *parse_target(const char *word, struct script_event *event)
{
    size_t letters = strspn(word, "abcdefghijklmnopqrstuvwxyz");
    g_autofree char *kind = g_strndup(word, letters);
    g_auto(GStrv) ends = g_strsplit(word + letters + (word[letters] == '-'), "..", 2);
    event->kind = index_in(targets, kind);
    if (event->kind == TARGET_ALL && !ends[0])
        return NULL;
    if (event->kind < TARGET_ALL && ends[0] &&
        g_ascii_string_to_unsigned(ends[0], 10, 1, UINT32_MAX, &event->first, NULL) &&
        g_ascii_string_to_unsigned(ends[1] ? ends[1] : ends[0], 10, event->first, UINT32_MAX,
                                   &event->last, NULL))
        return NULL;
    return g_strdup_printf(
        "\"%s\" names nothing; write meta-1, witness-1, chunk-1..5, rack-1 or all", word);
}

static GPtrArray *split_words(char *line)
{
    GPtrArray *words = g_ptr_array_new();
    for (char *word; (word = strsep(&line, " \t,:"));)
        if (*word && strcmp(word, "at") != 0 && strcmp(word, "and") != 0)
            g_ptr_array_add(words, word);
    g_ptr_array_add(words, NULL);
    return words;
}

/* Moves *words past "20s" or "20 s". */
static bool take_time(char ***words, uint64_t *out)
{
    char **word = *words;
    g_autofree char *both = word[0] && word[1] ? g_strconcat(word[0], word[1], NULL) : NULL;
    size_t taken = both && conf_parse_duration(both, out) == 0
                       ? 2
                       : word[0] && conf_parse_duration(word[0], out) == 0;
    *words += taken;
    return taken > 0 && *out <= DURATION_MAX_NS;
}

static char *parse_event(struct script *script, char *line, unsigned number)
{
    g_autoptr(GPtrArray) words = split_words(line);
    char **word = (char **)words->pdata;
    struct script_event event = {.line = number};
    if (!take_time(&word, &event.at_ns))
        return g_strdup("an event starts with a time of up to 24h, as in \"at 20s kill meta-1\"");
    if (!*word || index_in(deeds, *word) < 0)
        return not_one_of(*word ? *word : "", "event", deeds);
    event.deed = index_in(deeds, *word++);
    if (!*word)
        return g_strdup_printf("%s what? Write meta-1, witness-1, chunk-1..5, rack-1 or all",
                               deeds[event.deed]);
    for (; *word; word++) {
        char *why = parse_target(*word, &event);
        if (why)
            return why;
        g_array_append_val(script->events, event);
    }
    return NULL;
}

char *script_event_describe(const struct script_event *event)
{
    GString *text = g_string_new(NULL);
    g_string_printf(text, "%s %s", deeds[event->deed], targets[event->kind]);
    if (event->kind != TARGET_ALL)
        g_string_append_printf(text, "-%" PRIu64, event->first);
    if (event->kind != TARGET_ALL && event->last != event->first)
        g_string_append_printf(text, "..%" PRIu64, event->last);
    return g_string_free(text, FALSE);
}

static char *check_event(const struct script *script, const struct script_event *event)
{
    const uint64_t counts[] = {script->metaservers, script->witnesses, script->chunkservers,
                               script->racks};
    if (event->at_ns >= script->duration_ns)
        return g_strdup("this would come after the end; set a longer duration");
    if (event->kind != TARGET_ALL && event->last > counts[event->kind])
        return g_strdup_printf("there is no %s-%" PRIu64 ": the cluster has %" PRIu64 " of those",
                               targets[event->kind], event->last, counts[event->kind]);
    return NULL;
}

/* ---- The whole text ---- */

static char *parse_line(struct script *script, char *line, unsigned number)
{
    line[strcspn(line, "#;")] = '\0';
    if (!*g_strstrip(line))
        return NULL;
    if (strlen(line) > LINE_BYTES_MAX)
        return g_strdup_printf("the line is longer than %d bytes", LINE_BYTES_MAX);
    bool event =
        g_ascii_isdigit(*line) || (g_str_has_prefix(line, "at") && g_ascii_isspace(line[2]));
    return event ? parse_event(script, line, number) : parse_setting(script, line);
}

static int compare_events(gconstpointer left, gconstpointer right)
{
    const struct script_event *a = left, *b = right;
    return (a->at_ns > b->at_ns) - (a->at_ns < b->at_ns);
}

static char *parse_lines(struct script *script, char *text, unsigned *number)
{
    char *why = NULL;
    for (char *line; !why && (line = strsep(&text, "\n"));)
        why = parse_line(script, line, ++*number);
    g_array_sort(script->events, compare_events);

    GArray *events = script->events;
    if (!script->duration_ns)
        script->duration_ns =
            AFTERMATH_NS +
            (events->len ? g_array_index(events, struct script_event, events->len - 1).at_ns : 0);
    for (guint i = 0; !why && i < events->len; i++) {
        *number = g_array_index(events, struct script_event, i).line;
        why = check_event(script, &g_array_index(events, struct script_event, i));
    }
    return why;
}

struct script *script_parse(struct span text, const char *file_name, char **why)
{
    g_autofree char *plain = text.size <= SCRIPT_BYTES_MAX ? conf_plain_text(text) : NULL;
    if (!plain) {
        *why =
            g_strdup_printf("%s: a scenario is text of at most 1 MiB, and this is not", file_name);
        return NULL;
    }
    g_autofree char *lower = g_ascii_strdown(plain, -1);
    g_autoptr(scenario_script) script = script_create();
    unsigned number = 0;
    g_autofree char *wrong = parse_lines(script, lower, &number);
    if (!wrong)
        return g_steal_pointer(&script);
    g_autofree char *printable = text_escape(span_of_text(wrong));
    *why = g_strdup_printf("%s:%u: %s", file_name, number, printable);
    return NULL;
}
