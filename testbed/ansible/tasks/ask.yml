---
# A request is base64 on standard input, so nothing in it can be read as a template or a command.
- name: Ask the agent
  vars:
    flashorder_run: "{{ flashorder_hosts[inventory_hostname] }}"
  ansible.builtin.command:
    argv:
      - "{{ flashorder_run.directory }}/flashorder"
      - agent
      - "{{ flashorder_action | default('ask') }}"
      - "{{ flashorder_run.directory }}"
    stdin: "{{ lookup('ansible.builtin.file', flashorder_run.request) }}"
  register: flashorder_result
  changed_when: true
  ignore_errors: true
