#include "chunkserver/store/label.h"

#include <errno.h>
#include <inttypes.h>

#include "base/checksum.h"
#include "format/limits.h"

enum {
    FORMAT_AT = 8,
    CLUSTER_AT = 16,
    FIELDS_AT = 24,
    CHECKSUM_AT = FIELDS_AT + 8 * LABEL_FIELDS,
    LABEL_BYTES = CHECKSUM_AT + 8,
};

static char *fault_of(const struct config *config, struct span label, const char *kind)
{
    if (label.size < CLUSTER_AT || memcmp(label.data, kind, FORMAT_AT) != 0)
        return g_strdup("is damaged, or is not a chunkserver's");
    uint64_t format = get_big_endian(label.data + FORMAT_AT, 8);
    if (format > FORMAT_VERSION)
        return g_strdup_printf("has the newer format %" PRIu64 "; this program knows format %d",
                               format, FORMAT_VERSION);
    if (label.size != LABEL_BYTES ||
        get_big_endian(label.data + CHECKSUM_AT, 8) != checksum(label.data, CHECKSUM_AT))
        return g_strdup("is damaged");
    uint64_t cluster = get_big_endian(label.data + CLUSTER_AT, 8);
    if (cluster != config->cluster_id)
        return g_strdup_printf("belongs to another cluster, %016" PRIx64 "; this is %016" PRIx64,
                               cluster, config->cluster_id);
    return NULL;
}

int label_load(struct env *env, const struct config *config, const char *path, const char *kind,
               uint64_t fields[LABEL_FIELDS], char **why)
{
    g_autoptr(GBytes) content = NULL;
    int error = env_load(env, path, &content);
    if (error) {
        if (error != -ENOENT)
            *why = g_strdup_printf("cannot read %s: %s", path, error_text(error));
        return error;
    }

    struct span label = span_of_bytes(content);
    g_autofree char *fault = fault_of(config, label, kind);
    if (fault) {
        *why = g_strdup_printf("the file %s %s", path, fault);
        return -ERR_FOREIGN_STORE;
    }
    for (size_t i = 0; i < LABEL_FIELDS; i++)
        fields[i] = get_big_endian(label.data + FIELDS_AT + 8 * i, 8);
    return 0;
}

int label_save(struct env *env, const struct config *config, const char *path, const char *kind,
               const uint64_t fields[LABEL_FIELDS])
{
    uint8_t label[LABEL_BYTES];
    for (size_t i = 0; i < FORMAT_AT; i++)
        label[i] = (uint8_t)kind[i];
    put_big_endian(label + FORMAT_AT, FORMAT_VERSION, 8);
    put_big_endian(label + CLUSTER_AT, config->cluster_id, 8);
    for (size_t i = 0; i < LABEL_FIELDS; i++)
        put_big_endian(label + FIELDS_AT + 8 * i, fields[i], 8);
    put_big_endian(label + CHECKSUM_AT, checksum(label, CHECKSUM_AT), 8);
    return env_save(env, path, span_of(label, sizeof label));
}
