package sealing

import (
	"math/rand"
	"reflect"
	"strings"
	"testing"
)

func randomWords(random *rand.Rand) (words []string) {
	for count := random.Intn(4); count > 0; count-- {
		word := make([]byte, random.Intn(6))
		random.Read(word)
		words = append(words, string(word))
	}
	return words
}

func TestAnOrderSurvivesEncodingAndACutOneIsRefused(t *testing.T) {
	random := rand.New(rand.NewSource(17))
	for round := 0; round < 2000; round++ {
		order := Order{Program: Program{Argv: randomWords(random), Env: randomWords(random)}, Umask: random.Intn(512), IsSearched: round%2 == 0}
		order.Path, order.Kill = strings.Join(randomWords(random), ""), []int{random.Intn(64), -random.Int()}
		data := order.Encode()[4:]
		if decoded, err := DecodeOrder(data); err != nil || !reflect.DeepEqual(decoded, order) {
			t.Fatalf("%+v became %+v, %v", order, decoded, err)
		}
		if _, err := DecodeOrder(data[:random.Intn(len(data))]); err == nil {
			t.Fatalf("a part of %+v was accepted", order)
		}
	}
}

func TestCommandLinesAreReadAsTheirInterpretersReadThem(t *testing.T) {
	for line, expected := range map[string]invocation{
		"python -u -W ignore -X dev main.py -c": {"u", 'f', "main.py"},
		"python -Impytest x":                    {"I", 'm', "pytest"},
		"python -uc pass":                       {"u", 'c', "pass"},
		"python --version -":                    {"", '-', ""},
		"sh -euo pipefail run.sh":               {"euo", 'f', "run.sh"},
		"sh --login -c true":                    {"lc", 'c', "true"},
		"sh -s -- -y":                           {"s", '-', ""},
	} {
		parse := map[bool]func([]string) invocation{true: parsePython, false: parseShell}[line[0] == 'p']
		if found := parse(strings.Fields(line)); found != expected {
			t.Errorf("%q is read as %+v", line, found)
		}
	}
}

func TestALineThatOnlyReadsCannotWriteOrStartAnythingElse(t *testing.T) {
	harmless := []string{"cat a", "diff a b", "cd /app", " | ", " && ", "; ", " 2>&1", "\n"}
	harmful := []string{"> a", "; tee a", "| sh", "$(a)", "`a`", "\n./a", "<(a)", "& kill 1"}
	random := rand.New(rand.NewSource(16))
	for round := 0; round < 2000; round++ {
		line := "ls "
		for count := random.Intn(5); count > 0; count-- {
			line += harmless[random.Intn(len(harmless))] + " "
		}
		if more := line + harmful[random.Intn(len(harmful))]; !onlyReads(line) || onlyReads(more) {
			t.Fatalf("%q or %q is misjudged", line, more)
		}
	}
}
