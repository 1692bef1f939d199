---
# Shared by cluster.yml, upgrade.yml and swap.yml.
flashorder_home: /var/lib/flashorder
# The binary that is to run next. Only upgrade.yml has it anywhere else.
flashorder_program: /usr/local/bin/flashorder
# Replica i is the i-th of these hosts.
flashorder_replicas: "{{ groups['replicas'] | default(groups['all']) }}"
# Their addresses for replicas, between spaces.
flashorder_addresses: >-
  {% for host in flashorder_replicas %}
  {% set name = hostvars[host].flashorder_address | default(hostvars[host].ansible_host) | default(host) | trim('[]') %}
  {{ '[' ~ name ~ ']' if ':' in name else name }}:{{ hostvars[host].flashorder_port | default(7000) }}
  {% endfor %}
# These two need tasks/identify.yml to have run on every replica.
flashorder_keys: "{{ flashorder_replicas | map('extract', hostvars, ['flashorder_public', 'stdout']) | map('regex_search', '[0-9a-f]{64}') | list }}"
flashorder_members: "{{ flashorder_keys | zip(flashorder_addresses.split()) | map('join', '@') | list }}"
