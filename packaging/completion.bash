# shellcheck shell=bash
# Completion for rfs. It reads the program's own help, so it knows every command and option.

_rfs_words() {
	local rfs=$1 command=$2 word=$3
	if ((COMP_CWORD == 1)); then
		"$rfs" --help | sed -n 's/^  \([a-z][a-z-]*\) .*/\1/p'
		printf '%s\n' --help --version
	elif [[ $word == -* ]]; then
		"$rfs" "$command" --help | sed -n 's/^  \(-., \)\{0,1\}\(--[a-z][a-z0-9-]*\).*/\2/p'
	elif ((COMP_CWORD == 2)); then
		"$rfs" "$command" --help | sed -n 's/^\(usage:\| \) *rfs [a-z-]* \([a-z][a-z|-]*\)\( .*\)\{0,1\}$/\2/p; /^$/q' |
			tr '|' '\n'
	fi
}

_rfs() {
	local word=${COMP_WORDS[COMP_CWORD]} words
	words=$(_rfs_words "${COMP_WORDS[0]/#\~/$HOME}" "${COMP_WORDS[1]}" "$word" 2>/dev/null)
	mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}

complete -o default -F _rfs rfs
