/* script.h: reads the text of a scenario. Does no I/O. docs/guide/simulator.md describes it. */
#pragma once
#include "base/config/config.h"

#define SCRIPT_BYTES_MAX MIB

enum work { WORK_CREATE, WORK_LOOKUP, WORK_STAT, WORK_WRITE, WORK_READ, WORK_MIXED };
enum deed {
    DEED_KILL,
    DEED_STOP,
    DEED_POWER_OFF,
    DEED_WIPE,
    DEED_START,
    DEED_FREEZE,
    DEED_THAW,
    DEED_CUT,
    DEED_HEAL
};
enum target_kind { TARGET_META, TARGET_WITNESS, TARGET_CHUNK, TARGET_RACK, TARGET_ALL };

struct script_event {
    uint64_t at_ns;
    enum deed deed;
    enum target_kind kind;
    uint64_t first, last; /* counted from 1 */
    unsigned line;
};

typedef struct script {
    uint64_t seed, metaservers, witnesses, chunkservers, racks;
    struct config config;
    uint64_t network_delay_ns, message_cost_ns, sync_time_ns;

    uint64_t clients, rate; /* calls a second, of all clients together */
    enum work work;
    uint64_t file_bytes, directories;
    uint64_t duration_ns;
    GArray *events; /* of struct script_event, by time */
} scenario_script;

struct script *script_create(void); /* with the defaults, and no events */

/* Returns NULL for a wrong text; *why, to be freed, then starts with "`file_name`:". */
struct script *script_parse(struct span text, const char *file_name, char **why);

void script_destroy(struct script *script);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(scenario_script, script_destroy)

/* "kill meta-1..3". The caller frees it. */
char *script_event_describe(const struct script_event *event);
