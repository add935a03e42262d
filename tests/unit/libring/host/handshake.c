#include <sys/stat.h>
#include <unistd.h>

#include "host/net/handshake.h"
#include "host/setup.h"
#include "tests/unit/libring/host/rig.h"

#define ADDRESS "127.0.0.1:7000"

static struct keys server_keys, caller_keys;
static struct identity server_self, caller_self;
static struct handshake server, caller;
static GPtrArray *said;

static void start(void)
{
    keys_random(&server_keys);
    caller_keys = server_keys;
    keys_lower(&caller_keys, ROLE_ADMIN);
    server_self = identity_of(&server_keys, 7);
    server_self.address = ADDRESS;
    caller_self = identity_of(&caller_keys, 7);
    said = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
}

TestSuite(handshake, .init = start);

static void converse(const char *dialled)
{
    server = (struct handshake){0};
    g_ptr_array_set_size(said, 0);
    for (GBytes *next = handshake_start(&caller, &caller_self, dialled); next;) {
        g_ptr_array_add(said, next);
        next = said->len % 2 ? handshake_take(&server, &server_self, span_of_bytes(next))
                             : handshake_take(&caller, &caller_self, span_of_bytes(next));
    }
}

static void assert_both_know(const char *cause)
{
    cr_assert(server.stage == HANDSHAKE_REFUSED && caller.stage == HANDSHAKE_REFUSED);
    cr_assert(strstr(server.why, cause), "%s", server.why);
    cr_assert_str_eq(server.why, caller.why);
}

Test(handshake, proves_both_roles_and_shows_no_secret)
{
    converse("localhost:7000");
    cr_assert(server.stage == HANDSHAKE_DONE && caller.stage == HANDSHAKE_DONE);
    cr_assert(server.role == ROLE_ADMIN && caller.role == ROLE_SERVER);
    for (guint i = 0; i < said->len; i++) {
        struct span message = span_of_bytes(said->pdata[i]);
        for (enum role role = ROLE_CLIENT; role <= ROLE_SERVER; role++)
            cr_assert_null(
                memmem(message.data, message.size, server_keys.secrets[role], SECRET_BYTES));
    }
}

Test(handshake, a_recording_is_of_no_use)
{
    converse(ADDRESS);
    server = (struct handshake){0};
    g_bytes_unref(handshake_take(&server, &server_self, span_of_bytes(said->pdata[0])));
    g_bytes_unref(handshake_take(&server, &server_self, span_of_bytes(said->pdata[2])));
    cr_assert_eq(server.stage, HANDSHAKE_REFUSED);

    g_bytes_unref(handshake_start(&caller, &caller_self, ADDRESS));
    g_bytes_unref(handshake_take(&caller, &caller_self, span_of_bytes(said->pdata[1])));
    cr_assert_eq(caller.stage, HANDSHAKE_REFUSED);
}

Test(handshake, a_lesser_key_cannot_pose_as_a_server)
{
    memset(server_keys.secrets[ROLE_SERVER], 0, SECRET_BYTES);
    converse(ADDRESS);
    assert_both_know("keys of different clusters");
}

Test(handshake, a_hello_for_another_port_is_not_taken)
{
    converse("127.0.0.1:7001");
    assert_both_know("dialled another");
    converse("127.0.0.2:7000");
    assert_both_know("dialled another");
}

Test(handshake, names_both_versions)
{
    caller_self.protocol = 9;
    converse(ADDRESS);
    assert_both_know("the server speaks protocol 1, and the caller protocol 9");
}

Test(handshake, only_required_features_must_be_shared)
{
    caller_self.features = 4;
    server_self.features = 2;
    converse(ADDRESS);
    cr_assert_eq(caller.stage, HANDSHAKE_DONE);

    server_self.required_features = 2;
    converse(ADDRESS);
    assert_both_know("the caller is too old: it lacks features 0x2");
    caller_self.required_features = 4;
    converse(ADDRESS);
    assert_both_know("the server is too old: it lacks features 0x4");
}

Test(handshake, a_new_express_secret_is_shared_only_if_both_have_that_feature)
{
    for (int both = 0; both < 3; both++) {
        caller_self.features = both & 1 ? FEATURE_EXPRESS : 0;
        server_self.features = both & 2 ? FEATURE_EXPRESS : 0;
        converse(ADDRESS);
        cr_assert(caller.stage == HANDSHAKE_DONE && !caller.has_express && !server.has_express);
        cr_assert_lt(g_bytes_get_size(said->pdata[3]), SECRET_BYTES);
    }
    caller_self.features = FEATURE_EXPRESS;
    converse(ADDRESS);
    struct handshake first = caller;
    converse(ADDRESS);
    cr_assert(caller.has_express && server.has_express);
    cr_assert_arr_eq(caller.express_secret, server.express_secret, SECRET_BYTES);
    cr_assert_arr_neq(caller.express_secret, first.express_secret, SECRET_BYTES);
}

TestSuite(keys, .init = rig_start, .fini = rig_finish);

static void assert_not_loaded(enum role role, const char *cause)
{
    g_autofree char *why = NULL;
    cr_assert_not(keys_load(rig_path("keys"), role, &caller_keys, &why));
    assert_contains(why, cause);
}

Test(keys, a_key_gives_those_below_it_and_none_above)
{
    g_autofree char *why = NULL;
    cr_assert(keys_generate(rig_path("keys"), &why));
    cr_assert(keys_load(rig_path("keys"), ROLE_CLIENT, &server_keys, &why));
    unlink(rig_path("keys/client.key"));
    unlink(rig_path("keys/server.key"));
    cr_assert(keys_load(rig_path("keys"), ROLE_CLIENT, &caller_keys, &why));
    cr_assert_arr_eq(&caller_keys, &server_keys, sizeof server_keys);

    assert_not_loaded(ROLE_SERVER, "needs the server key");
    cr_assert_eq(link(rig_path("keys/admin.key"), rig_path("keys/server.key")), 0);
    assert_not_loaded(ROLE_SERVER, "holds the admin key");
    cr_assert_not(keys_generate(rig_path("keys"), &why), "it must replace no key");
}

Test(keys, an_exposed_or_damaged_key_is_refused)
{
    g_autofree char *why = NULL;
    cr_assert(keys_generate(rig_path("keys"), &why));
    chmod(rig_path("keys/client.key"), 0644);
    assert_not_loaded(ROLE_CLIENT, "open to other users");
    cr_assert_eq(truncate(rig_path("keys/admin.key"), 100), 0);
    assert_not_loaded(ROLE_ADMIN, "is damaged");
}
