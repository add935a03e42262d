/* Any text is a configuration or a complaint, and a configuration can be edited. */
#include "cli/cluster/retire.c" // NOLINT(bugprone-suspicious-include): the command is no library

static char *retire(struct span text, const char *name)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    g_ptr_array_add(names, (char *)name);
    g_autofree char *why = NULL;
    char *left = edit_text(text, "f", names, true, &why);
    g_assert(!left != !why);
    return left;
}

/* That daemon goes, however its heading is written, and the others stay. */
static void retire_own(struct span text, const struct conf *conf, guint index)
{
    const struct conf_daemon *gone = conf->daemons->pdata[index];
    g_autofree char *left = retire(text, gone->node.name), *why = NULL;
    if (!left) { /* as for the last founder */
        g_assert(
            g_strv_contains((const char *const *)conf->config.metaservers, gone->node.address));
        return;
    }
    g_autoptr(conf_file) after = conf_parse(span_of_text(left), "f", &why);
    g_assert(after->daemons->len == conf->daemons->len - 1);
    g_assert(after->config.cluster_id == conf->config.cluster_id);
    for (guint i = 0; i < after->daemons->len; i++) {
        const struct conf_daemon *was = conf->daemons->pdata[i + (i >= index)];
        const struct conf_daemon *is = after->daemons->pdata[i];
        g_assert(g_str_equal(was->node.name, is->node.name));
        g_assert(g_str_equal(was->node.address, is->node.address));
        g_assert(g_str_equal(was->node.rack, is->node.rack));
    }
}

/* A section that is added and retired leaves every other byte, comments included. */
static void retire_added(const char *plain)
{
    static const char section[] =
        "\n# its own\n [ ChunkServer 'added' ] ; so\n# and\nAddress=added:9\n";
    g_autofree char *with = g_strconcat(plain, "\n# before\n", section, "# after", NULL);
    g_autofree char *without = g_strconcat(plain, "\n# before\n# after", NULL);
    g_autofree char *left = retire(span_of_text(with), "added");
    g_assert(g_strcmp0(left, without) == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *why = NULL;
    g_autoptr(conf_file) conf = conf_parse(span_of(data, size), "f", &why);
    g_assert(!conf != !why);
    if (!conf)
        return 0;

    struct conf_change change = {.key = "copies", .value = "5"};
    g_autofree char *edited = conf_edit(span_of(data, size), "f", &change, &why);
    g_autoptr(conf_file) again = conf_parse(span_of_text(edited), "f", &why);
    g_assert(again && again->config.copies == 5 && again->daemons->len == conf->daemons->len);

    /* Taking out an odd character can join the bytes of another, which the next reading changes. */
    g_autofree char *plain = conf_plain_text(span_of(data, size));
    g_autofree char *plainer = conf_plain_text(span_of_text(plain));
    if (g_strcmp0(plain, plainer) != 0)
        return 0;
    if (conf->daemons->len)
        retire_own(span_of(data, size), conf, size % conf->daemons->len);
    g_autofree char *lower = g_ascii_strdown(plain, -1);
    if (!strstr(lower, "added"))
        retire_added(plain);
    return 0;
}
