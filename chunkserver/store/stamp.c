#include "chunkserver/store/stamp.h"

#include <errno.h>
#include <inttypes.h>

#include "base/checksum.h"
#include "format/limits.h"

enum {
    FORMAT_AT = 8,
    CLUSTER_AT = 16,
    FIELDS_AT = 24,
    CHECKSUM_AT = FIELDS_AT + 8 * STAMP_FIELDS,
    STAMP_BYTES = CHECKSUM_AT + 8,
};

static char *fault_of(const struct config *config, struct span stamp, const char *kind)
{
    if (stamp.size < CLUSTER_AT || memcmp(stamp.data, kind, FORMAT_AT) != 0)
        return g_strdup("is damaged, or is not a chunkserver's");
    uint64_t format = get_big_endian(stamp.data + FORMAT_AT, 8);
    if (format > FORMAT_VERSION)
        return g_strdup_printf("has the newer format %" PRIu64 "; this program knows format %d",
                               format, FORMAT_VERSION);
    if (stamp.size != STAMP_BYTES ||
        get_big_endian(stamp.data + CHECKSUM_AT, 8) != checksum(stamp.data, CHECKSUM_AT))
        return g_strdup("is damaged");
    uint64_t cluster = get_big_endian(stamp.data + CLUSTER_AT, 8);
    if (cluster != config->cluster_id)
        return g_strdup_printf("belongs to another cluster, %016" PRIx64 "; this is %016" PRIx64,
                               cluster, config->cluster_id);
    return NULL;
}

int stamp_load(struct env *env, const struct config *config, const char *path, const char *kind,
               uint64_t fields[STAMP_FIELDS], char **why)
{
    g_autoptr(GBytes) content = NULL;
    int error = env_load(env, path, &content);
    if (error) {
        if (error != -ENOENT)
            *why = g_strdup_printf("cannot read %s: %s", path, g_strerror(-error));
        return error;
    }

    struct span stamp = span_of_bytes(content);
    g_autofree char *fault = fault_of(config, stamp, kind);
    if (fault) {
        *why = g_strdup_printf("the file %s %s", path, fault);
        return -ERR_FOREIGN_STORE;
    }
    for (size_t i = 0; i < STAMP_FIELDS; i++)
        fields[i] = get_big_endian(stamp.data + FIELDS_AT + 8 * i, 8);
    return 0;
}

int stamp_save(struct env *env, const struct config *config, const char *path, const char *kind,
               const uint64_t fields[STAMP_FIELDS])
{
    uint8_t stamp[STAMP_BYTES];
    for (size_t i = 0; i < FORMAT_AT; i++)
        stamp[i] = (uint8_t)kind[i];
    put_big_endian(stamp + FORMAT_AT, FORMAT_VERSION, 8);
    put_big_endian(stamp + CLUSTER_AT, config->cluster_id, 8);
    for (size_t i = 0; i < STAMP_FIELDS; i++)
        put_big_endian(stamp + FIELDS_AT + 8 * i, fields[i], 8);
    put_big_endian(stamp + CHECKSUM_AT, checksum(stamp, CHECKSUM_AT), 8);
    return env_save(env, path, span_of(stamp, sizeof stamp));
}
