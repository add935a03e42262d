#include "tests/unit/libring/host/rig.h"

#define HEAD "[cluster]\nid = abc\nmetaservers = a:1, b:2\n"

static const char tidy[] = HEAD "lease = 1.5s\nclient_cache = 64MiB\n"
                                "[chunkserver c-1]\naddress = [::1]:7\nrack = row #2\n";

static struct conf *parse(struct span text)
{
    g_autofree char *why = NULL;
    struct conf *conf = conf_parse(text, "f", &why);
    cr_assert(conf, "%s", why);
    return conf;
}

static void assert_tidy(struct span text)
{
    g_autoptr(conf_file) conf = parse(text);
    cr_assert_eq(conf->config.cluster_id, 0xabc);
    cr_assert(g_strv_equal((const char **)conf->config.metaservers,
                           (const char *[]){"a:1", "b:2", NULL}));
    cr_assert_eq(conf->config.lease_ns, MILLISECONDS(1500));
    cr_assert_eq(conf->config.client_cache_bytes, 64 * MIB);
    cr_assert_eq(conf->config.copies, 3);
    const struct conf_daemon *daemon = conf_find_daemon(conf, "c-1");
    cr_assert_str_eq(daemon->node.address, "[::1]:7");
    cr_assert_str_eq(daemon->node.rack, "row");
    cr_assert_str_eq(daemon->node.disks[0], ".");
}

Test(conf, reads_a_file_however_it_was_typed)
{
    assert_tidy(span_of_text(tidy));
    assert_tidy(
        span_of_text("\ufeff; note\r\n[ ChunkServer \"c-1\" ] # here\r\n\tRACK=\u201crow\u201d\r\n"
                     "Address = '[::1]:07'\r\n\r\n[CLUSTER]\rID\u00a0= 0xABC ; id\r"
                     "Client-Cache = 64 m\rlease = 1500 ms\rmetaservers = \"A:1\" b:2,"));
    for (const char *const *order = (const char *[]){"UTF-16LE", "UTF-16BE", NULL}; *order;
         order++) {
        gsize size;
        g_autofree char *marked = g_strconcat("\ufeff", tidy, NULL);
        g_autofree char *wide = g_convert(marked, -1, *order, "UTF-8", NULL, &size, NULL);
        assert_tidy(span_of(wide, size));
    }
}

Test(conf, a_host_alone_gets_its_daemons_port)
{
    g_autoptr(conf_file) conf = parse(span_of_text(
        "[cluster]\nid = 1\nmetaservers = Node1, ::2, [::3], node4:7\ncall_timeout = 0s\n"
        "[metaserver m]\naddress = node1\n[chunkserver c]\naddress = node1"));
    cr_assert(
        g_strv_equal((const char **)conf->config.metaservers,
                     (const char *[]){"node1:7100", "[::2]:7100", "[::3]:7100", "node4:7", NULL}));
    cr_assert_str_eq(conf_find_daemon(conf, "m")->node.address, "node1:7100");
    cr_assert_str_eq(conf_find_daemon(conf, "c")->node.address, "node1:7200");
    cr_assert_eq(conf->config.call_timeout_ns, NEVER);
}

Test(conf, paths_keep_their_letters)
{
    g_autoptr(conf_file) conf =
        parse(span_of_text(HEAD "[chunkserver c]\naddress = c:1\ndata = \"/a #1\" # note\n"
                                "disks = /Bob's disk, \"/b #c\", /d#1\n"));
    const struct conf_daemon *daemon = conf_find_daemon(conf, "c");
    cr_assert_str_eq(daemon->data, "/a #1");
    cr_assert(g_strv_equal((const char **)daemon->node.disks,
                           (const char *[]){"/Bob's disk", "/b #c", "/d#1", NULL}));
}

Test(conf, quotes_around_a_whole_list_do_not_make_it_one_item)
{
    g_autoptr(conf_file) conf =
        parse(span_of_text(HEAD "[chunkserver c]\naddress = c:1\ndisks = \"/a, /b\""));
    cr_assert_eq(g_strv_length(conf_find_daemon(conf, "c")->node.disks), 2);
}

Test(conf, each_mistake_is_named_with_its_line)
{
    static const char *const cases[][2] = {
        {"", "f:1: there is no [cluster]"},
        {"id = 1", "f:1: id comes before any section"},
        {"\n[cluster]\nid = 1", "f:2: [cluster] needs a list of metaservers"},
        {HEAD "leese = 1", "f:4: unknown key \"leese\"; the nearest known key is lease"},
        {HEAD "rack = r", "f:4: rack belongs in a [metaserver NAME] or"},
        {HEAD "copies = 2\nCopies = 2", "f:5: Copies is already set, on line 4"},
        {HEAD "address = a", "f:4: address belongs in a [metaserver NAME] or"},
        {HEAD "[metaserver m]\naddress = ::", "f:5: address must be"},
        {HEAD "[metaserver m]\naddress = a:", "f:5: address must be"},
        {HEAD "[metaserver m]\nlisten = 0.0.0.0", "f:5: listen must be"},
        {HEAD "copies = 9", "f:4: copies must be a number from 1 to 8, and not \"9\""},
        {HEAD "copies = -1", "f:4: copies must be"},
        {HEAD "copies =", "f:4: copies must be"},
        {HEAD "copies: 2", "f:4: expected KEY = VALUE"},
        {HEAD "lease = 1,5s", "f:4: lease must be a time"},
        {HEAD "lease = 1000", "f:4: lease must be a time"},
        {HEAD "lease = never", "f:4: lease must be a time"},
        {HEAD "lease = 40s", "f:1: client_timeout must be at least"},
        {HEAD "inline_size = 4.096", "f:4: inline_size must be a size"},
        {HEAD "keys = \"open", "f:4: the quotes"},
        {HEAD "keys = caf\xe9", "f:4: this line is not UTF-8"},
        {HEAD "[cluster]", "f:4: [cluster] is already on line 1"},
        {HEAD "[metaservers]", "f:4: unknown section"},
        {HEAD "[metaserver ../up]", "f:4: a daemon's section needs a name"},
        {HEAD "[metaserver m]\n", "f:4: m needs an address"},
        {HEAD "[metaserver m]\naddress = 0.0.0.0:1", "f:5: address must be"},
        {HEAD "[metaserver m]\naddress = a:1\n[chunkserver m]", "f:6: m already has a section"},
        {HEAD "[metaserver m]\naddress = a:1\n[chunkserver c]\naddress = A:1",
         "f:6: c has the address of m"},
        {HEAD "[metaserver m]\naddress = localhost:1\nlisten = 0.0.0.0:1", "f:4: m has a loopback"},
        {"[cluster]\nmetaservers = a:1, a:1", "f:2: metaservers must be a list of different"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *why = NULL;
        cr_assert_null(conf_parse(span_of_text(cases[i][0]), "f", &why), "%s", cases[i][0]);
        assert_contains(why, cases[i][1]);
    }
}

Test(conf, units)
{
    uint64_t value;
    cr_assert(conf_parse_size("1.5 GiB", &value) == 0 && value == 3 * GIB / 2);
    cr_assert(conf_parse_size("2MB", &value) == 0 && value == 2000000);
    cr_assert(conf_parse_duration("0.25", &value) == 0 && value == MILLISECONDS(250));
    cr_assert(conf_parse_duration("2 Days", &value) == 0 && value == SECONDS(172800));
    for (const char *const *bad = (const char *[]){"", "k", "1.", "1e3", "1 000", "-1", "1k|kib",
                                                   "18446744073709551616", "16384PiB", NULL};
         *bad; bad++)
        cr_assert_eq(conf_parse_size(*bad, &value), -EINVAL, "%s", *bad);
}

Test(conf, addresses)
{
    cr_assert_eq(conf_host_kind("127.8.0.1:1"), HOST_LOOPBACK);
    cr_assert_eq(conf_host_kind("127.example.org:1"), HOST_NAME);
    cr_assert_eq(conf_host_kind("[2001:db8::1]:1"), HOST_NUMERIC);
    uint16_t port;
    for (const char *const *bad = (const char *[]){"a", "a:", ":1", "a:0", "a:65536", "::1:7",
                                                   "1.2.3:4", "a;b:1", "tcp://a:1", NULL};
         *bad; bad++)
        cr_assert_eq(conf_parse_address(*bad, NULL, &port), -EINVAL, "%s", *bad);
}

static void assert_edit(struct conf_change change, const char *expected)
{
    static const char text[] = "# mine\n" HEAD "\n[metaserver m]\nRack = old\naddress = a:1";
    g_autofree char *why = NULL, *edited = conf_edit(span_of_text(text), "f", &change, &why);
    const char *outcome = edited ? edited : why;
    assert_contains(outcome, expected);
}

Test(conf, an_edit_changes_one_line)
{
    assert_edit((struct conf_change){NULL, "copies", "2"}, "# mine\n" HEAD "copies = 2\n\n[meta");
    assert_edit((struct conf_change){"m", "rack", "new"}, "m]\nrack = new\naddress = a:1\n");
    assert_edit((struct conf_change){"m", "witness", "yes"}, "a:1\nwitness = yes\n");
    assert_edit((struct conf_change){"x", "rack", "r"}, "there is no daemon named x");
    assert_edit((struct conf_change){"m", "rack", "r\n[cluster]"}, "must be one line");
}
