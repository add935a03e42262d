#include "host/net/keys.h"

#include <inttypes.h>
#include <sodium.h>

#include "format/named_key.h"

#define KEY_TAG "rfs-key-1"
#define HEX_BYTES (2 * SECRET_BYTES + 1)

const char *role_name(enum role role)
{
    static const char *const names[] = {"named", "client", "admin", "server"};
    return names[role];
}

void keys_derive(const struct keys *keys, enum role role, const char *purpose,
                 uint8_t secret[SECRET_BYTES])
{
    g_assert(role <= keys->role && (role == ROLE_NAMED) == (keys->role == ROLE_NAMED));
    crypto_generichash(secret, SECRET_BYTES, (const uint8_t *)purpose, strlen(purpose),
                       keys->secrets[role], SECRET_BYTES);
}

void keys_pair(const struct keys *keys, enum role role, struct key_pair *pair)
{
    keys_derive(keys, role, "curve", pair->secret);
    crypto_scalarmult_base(pair->public, pair->secret);
}

void keys_caller_pair(const struct keys *keys, struct key_pair *pair)
{
    keys_pair(keys, MIN(keys->role, ROLE_CLIENT), pair);
}

void keys_make_named(const struct keys *admin, struct key_terms terms, struct keys *named)
{
    g_autofree char *purpose = g_strdup_printf("named key %016" PRIx64, terms.id);
    *named = (struct keys){.role = ROLE_NAMED, .terms = terms};
    keys_derive(admin, ROLE_ADMIN, purpose, named->secrets[ROLE_NAMED]);
    memcpy(named->server_public, admin->server_public, CURVE_KEY_BYTES);
}

/* Fills in all that follows from the secret of keys->role. */
static void derive_the_rest(struct keys *keys)
{
    for (enum role role = keys->role; role > ROLE_CLIENT; role--)
        keys_derive(keys, role, role_name(role - 1), keys->secrets[role - 1]);
    if (keys->role == ROLE_SERVER) {
        struct key_pair pair;
        keys_pair(keys, ROLE_SERVER, &pair);
        memcpy(keys->server_public, pair.public, CURVE_KEY_BYTES);
    }
}

void keys_random(struct keys *keys)
{
    if (sodium_init() < 0)
        g_error("libsodium cannot start");
    *keys = (struct keys){.role = ROLE_SERVER};
    randombytes_buf(keys->secrets[ROLE_SERVER], SECRET_BYTES);
    derive_the_rest(keys);
}

void keys_lower(struct keys *keys, enum role role)
{
    for (; keys->role > role; keys->role--)
        sodium_memzero(keys->secrets[keys->role], SECRET_BYTES);
}

char *keys_format(const struct keys *keys, enum role role)
{
    char secret[HEX_BYTES], public[HEX_BYTES];
    sodium_bin2hex(secret, sizeof secret, keys->secrets[role], SECRET_BYTES);
    sodium_bin2hex(public, sizeof public, keys->server_public, CURVE_KEY_BYTES);
    GString *line = g_string_new(NULL);
    g_string_printf(line, KEY_TAG " %s %s %s", role_name(role), secret, public);
    if (role == ROLE_NAMED)
        g_string_append_printf(line, " %016" PRIx64 " %" PRIu64 " %s %s", keys->terms.id,
                               keys->terms.tree, keys->terms.read_only ? "ro" : "rw",
                               keys->terms.squash_root ? "squash" : "root");
    return g_string_free(g_string_append_c(line, '\n'), FALSE);
}

static bool from_hex(const char *hex, uint8_t bytes[SECRET_BYTES])
{
    return strlen(hex) == HEX_BYTES - 1 &&
           sodium_hex2bin(bytes, SECRET_BYTES, hex, HEX_BYTES - 1, NULL, NULL, NULL) == 0;
}

static bool parse_terms(char *const *words, struct key_terms *terms)
{
    terms->read_only = g_str_equal(words[2], "ro");
    terms->squash_root = g_str_equal(words[3], "squash");
    return g_ascii_string_to_unsigned(words[0], 16, 0, UINT64_MAX, &terms->id, NULL) &&
           key_id_is_valid(terms->id) &&
           g_ascii_string_to_unsigned(words[1], 10, 0, UINT64_MAX, &terms->tree, NULL) &&
           (terms->read_only || g_str_equal(words[2], "rw")) &&
           (terms->squash_root || g_str_equal(words[3], "root"));
}

bool keys_parse(struct span text, struct keys *keys)
{
    if (!text.size || sodium_init() < 0)
        return false;
    g_autofree char *line = g_strndup((const char *)text.data, text.size);
    g_auto(GStrv) words = g_strsplit(g_strstrip(line), " ", -1);
    if (g_strv_length(words) < 4 || strcmp(words[0], KEY_TAG) != 0)
        return false;

    *keys = (struct keys){0};
    while (strcmp(words[1], role_name(keys->role)) != 0)
        if (keys->role++ == ROLE_SERVER)
            return false;
    bool named = keys->role == ROLE_NAMED;
    if (g_strv_length(words) != (named ? 8 : 4) || (named && !parse_terms(words + 4, &keys->terms)))
        return false;
    uint8_t stated[CURVE_KEY_BYTES];
    if (!from_hex(words[2], keys->secrets[keys->role]) || !from_hex(words[3], stated))
        return false;
    memcpy(keys->server_public, stated, CURVE_KEY_BYTES);
    derive_the_rest(keys);
    return memcmp(stated, keys->server_public, CURVE_KEY_BYTES) == 0;
}
