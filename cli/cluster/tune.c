/* `rfs tune`: shows and changes the settings that the cluster map may override. */
#include <stddef.h>

#include "cli/cli.h"
#include "format/chunk.h"

struct knob {
    const char *key;     /* in rfs.conf */
    const char *setting; /* in the map */
    size_t offset;       /* of its uint64_t in struct config */
    bool is_time;
};

static const struct knob knobs[] = {
    {"repair_rate", SETTING_REPAIR_RATE, offsetof(struct config, repair_bytes_per_second)},
    {"scrub_rate", SETTING_SCRUB_RATE, offsetof(struct config, scrub_bytes_per_second)},
    {"scrub_period", SETTING_SCRUB_PERIOD, offsetof(struct config, scrub_period_ns), true},
};

struct tuning {
    const struct knob *knob; /* NULL to only show */
    const char *value;
    gboolean json;
};

static uint64_t configured(const struct config *config, const struct knob *knob)
{
    return G_STRUCT_MEMBER(uint64_t, config, knob->offset);
}

/* In a form that rfs.conf takes. */
static char *describe(const struct knob *knob, uint64_t value)
{
    static const struct unit {
        uint64_t size;
        const char *name;
    } times[] = {{SECONDS(86400), "d"}, {SECONDS(3600), "h"}, {SECONDS(1), "s"}, {1, "ns"}},
      rates[] = {{GIB, "GiB/s"}, {MIB, "MiB/s"}, {KIB, "KiB/s"}, {1, "B/s"}};
    if (!value)
        return g_strdup("unlimited");
    const struct unit *unit = knob->is_time ? times : rates;
    while (value % unit->size)
        unit++;
    return g_strdup_printf("%" PRIu64 "%s", value / unit->size, unit->name);
}

static void show(const struct cli_cluster *cluster, bool json)
{
    g_autoptr(cJSON) root = cJSON_CreateObject();
    for (const struct knob *knob = knobs; knob < knobs + G_N_ELEMENTS(knobs); knob++) {
        const char *tuned = map_setting(router_map(cluster->router), knob->setting);
        uint64_t value =
            tuned ? g_ascii_strtoull(tuned, NULL, 10) : configured(cluster->config, knob);
        g_autofree char *text = describe(knob, value);
        cJSON *row = cJSON_AddObjectToObject(root, knob->key);
        cJSON_AddStringToObject(row, "value", text);
        cJSON_AddBoolToObject(row, "tuned", tuned != NULL);
        if (!json)
            printf("%-13s %-10s %s\n", knob->key, text, tuned ? "(tuned)" : "(from rfs.conf)");
    }
    if (json)
        json_print(root);
}

static int change(struct cli_cluster *cluster, const struct tuning *tuning)
{
    g_autofree char *why = NULL, *number = NULL;
    if (strcmp(tuning->value, "default") != 0) {
        if (conf_set(cluster->setup->conf, tuning->knob->key, tuning->value, &why) != 0)
            return cli_fail("%s", why);
        number = g_strdup_printf("%" PRIu64, configured(cluster->config, tuning->knob));
    }
    Pb__Setting setting = PB__SETTING__INIT;
    setting.key = (char *)tuning->knob->setting;
    setting.value = number ? number : "";
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_SETTING;
    command.set_setting = &setting;
    return cli_change_map(cluster, &command);
}

static int tune(struct cli_cluster *cluster, void *context)
{
    const struct tuning *tuning = context;
    if (tuning->knob && change(cluster, tuning))
        return EXIT_FAILURE;
    show(cluster, tuning->json);
    return EXIT_SUCCESS;
}

static int run(const struct command *command, int argc, char **argv)
{
    struct tuning tuning = {0};
    const GOptionEntry entries[] = {JSON_OPTION(&tuning.json), {NULL}};
    const char *conf = cli_parse(command, entries, &argc, &argv);
    if (argc != 1 && argc != 3)
        return cli_misuse(command, "give a key and a value, or nothing");
    for (size_t i = 0; argc == 3 && i < G_N_ELEMENTS(knobs); i++)
        if (strcmp(argv[1], knobs[i].key) == 0)
            tuning = (struct tuning){&knobs[i], argv[2], tuning.json};
    if (argc == 3 && !tuning.knob)
        return cli_misuse(command, "\"%s\" is none of repair_rate, scrub_rate and scrub_period",
                          argv[1]);
    return cli_run_with_map(conf, SECONDS(10), tune, &tuning);
}

COMMAND(
    tune, .group = GROUP_CLUSTER, .takes_conf = true, .arguments = "[-c CONF] [--json] [KEY VALUE]",
    .summary = "Show or change the pace of repair and scrubbing while the cluster runs",
    .details = "A change lasts through restarts, until the value `default` returns to rfs.conf's.\n"
               "  repair_rate   the most that each chunkserver copies in, or `unlimited`\n"
               "  scrub_rate    the most that each chunkserver checks in the background\n"
               "  scrub_period  how often every copy is checked",
    .example = "rfs tune -c /srv/rfs/rfs.conf repair_rate 50MiB/s", .run = run);
