#include "host/net/keys.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sodium.h>
#include <sys/stat.h>
#include <unistd.h>

#include "format/named_key.h"
#include "host/files.h"
#include "host/why.h"

#define KEY_TAG "rfs-key-1"
#define KEY_FILE_BYTES_MAX 1024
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

static char *key_path(const char *folder, enum role role)
{
    return g_strdup_printf("%s/%s.key", folder, role_name(role));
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

static bool write_key(const char *folder, const struct keys *keys, enum role role, char **why)
{
    g_autofree char *line = keys_format(keys, role);
    g_autofree char *path = key_path(folder, role);
    return files_replace(path, line, 0600, why);
}

bool keys_generate(const char *folder, char **why)
{
    struct keys keys;
    keys_random(&keys);
    int error = files_make_folders(folder, 0700);
    if (error)
        return explain(why, "cannot make %s: %s", folder, g_strerror(-error));
    for (enum role role = ROLE_CLIENT; role <= ROLE_SERVER; role++) {
        g_autofree char *path = key_path(folder, role);
        if (access(path, F_OK) == 0)
            return explain(why, "%s exists already, and is not replaced", path);
    }
    return write_key(folder, &keys, ROLE_SERVER, why) &&
           write_key(folder, &keys, ROLE_ADMIN, why) && write_key(folder, &keys, ROLE_CLIENT, why);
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

static bool read_key(int fd, const char *path, enum role role, struct keys *keys, char **why)
{
    struct stat status;
    char text[KEY_FILE_BYTES_MAX];
    ssize_t size = fstat(fd, &status) == 0 ? read(fd, text, sizeof text) : -1;
    if (size < 0)
        return explain(why, "cannot read %s: %s", path, g_strerror(errno));
    if (status.st_mode & S_IRWXO)
        return explain(why, "%s is open to other users (mode %03o); run chmod o= on it", path,
                       status.st_mode & 0777);
    if (!keys_parse(span_of(text, size), keys))
        return explain(why, "%s is not an RFS key, or is damaged", path);
    if (MAX(keys->role, ROLE_CLIENT) < role)
        return explain(why, "%s holds %s %s key, and this needs the %s key", path,
                       keys->role == ROLE_NAMED ? "a" : "the", role_name(keys->role),
                       role_name(role));
    keys_lower(keys, role);
    return true;
}

bool keys_load_file(const char *path, enum role role, struct keys *keys, char **why)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return explain(why, "cannot read %s: %s", path, g_strerror(errno));
    bool loaded = read_key(fd, path, role, keys, why);
    close(fd);
    return loaded;
}

bool keys_load(const char *folder, enum role role, struct keys *keys, char **why)
{
    for (enum role tried = role; tried <= ROLE_SERVER; tried++) {
        g_autofree char *path = key_path(folder, tried);
        if (faccessat(AT_FDCWD, path, F_OK, AT_EACCESS) == 0 || errno != ENOENT)
            return keys_load_file(path, role, keys, why);
    }
    return explain(why, "this needs the %s key, and there is no %s/%s.key", role_name(role), folder,
                   role_name(role));
}
