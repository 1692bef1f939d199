---
- name: Remove one run from its hosts
  hosts: "{{ flashorder_hosts | default({}) | list }}"
  gather_facts: false
  ignore_unreachable: true
  vars:
    flashorder_directory: "{{ flashorder_hosts[inventory_hostname].directory }}"
  tasks:
    # If this fails, the agent still ends once its socket is gone.
    - name: End the agent and its replicas
      ansible.builtin.command:
        argv: ["{{ flashorder_directory }}/flashorder", agent, quit, "{{ flashorder_directory }}"]
        removes: "{{ flashorder_directory }}/agent.sock"
      register: flashorder_quit
      ignore_errors: true

    - name: Remove the run's directory
      ansible.builtin.file:
        path: "{{ flashorder_directory }}"
        state: absent
      register: flashorder_result
      ignore_errors: true

- name: Record the results
  ansible.builtin.import_playbook: record.yml
